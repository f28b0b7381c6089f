"""What `fit` and `infer` do with each ear's fit. None stands for an ear that is not named."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from jaxhear.cli import console


def save_ears(models: dict[str | None, Any], path: Path) -> None:
    """One model for both ears, or `Ears` with None for an ear that was not fitted."""
    from jaxhear.io.saving import save
    from jaxhear.models.hlc import Ears

    save(models[None] if None in models else Ears(models.get("left"), models.get("right")), path)


def of_measured_ears(aids: dict[Any, Any], fits: dict[Any, Any]) -> dict[Any, Any]:
    """The aids of the ears that heard something. If none did, theirs give no gain and all stay."""
    return {side: aid for side, aid in aids.items() if fits[side].measured} or aids


def summary(fit: Any, **more: Any) -> dict[str, Any]:
    """The keys that every fit has, and `more`."""
    return {
        "frequencies": console.decimals(fit.audiogram.frequencies),
        "levels": console.decimals(fit.audiogram.levels),
        "sd": console.decimals(fit.sd),
        "free_energy": float(fit.free_energy),
    } | more


def print_summaries(
    summaries: dict[str | None, dict[str, Any]], describe: Callable[..., str], *, as_json: bool
) -> None:
    """As tables under `describe(**summary)`, or as the first ear's JSON with each ear's in it."""
    if as_json:
        named = {side: each for side, each in summaries.items() if side}
        console.print_json(next(iter(summaries.values())) | named)
        return
    for side, each in summaries.items():
        print(f"Audiogram of {side or 'the ear'}: free energy {each['free_energy']:.1f} nats")
        print(describe(**each))
        print(f"{'Hz':>6}{'dB HL':>8}{'sd':>7}")
        for row in zip(each["frequencies"], each["levels"], each["sd"], strict=True):
            print("{:>6g}{:>8.1f}{:>7.1f}".format(*row))
