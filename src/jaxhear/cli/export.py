"""`jaxhear export`."""

from pathlib import Path
from typing import Annotated

import typer

from jaxhear.cli import options


def export(
    model: Annotated[Path, typer.Argument(metavar="MODEL", help="A saved processor.")],
    target: Annotated[Path, typer.Argument(metavar="OUT", help="The NPZ file to write.")],
    ear: options.EarChoice = options.Ear.both,
) -> None:
    """Write a saved processor as a file that JAX can run without jaxhear."""
    from jaxhear.core.processor import Processor
    from jaxhear.io import exporting
    from jaxhear.io.files import check_output
    from jaxhear.io.saving import load
    from jaxhear.models.hlc import Ears

    check_output(target, model)
    saved = load(model)
    if isinstance(saved, Ears):
        if ear == options.Ear.both:
            raise ValueError(f"{model} holds two ears: give --ear left or --ear right.")
        if (saved := getattr(saved, ear)) is None:
            raise ValueError(f"{model} has no model for the {ear} ear.")
    elif ear != options.Ear.both and getattr(saved, "output_channels", 1) > 1:
        raise ValueError(f"The ears of {model} are linked, and export together: leave out --ear.")
    if not isinstance(saved, Processor):
        raise ValueError(f"{model} holds a {type(saved).__name__}, which does not process audio.")
    exporting.export(saved, target)
    print(
        f"Wrote {target}: a {type(saved).__name__} with {saved.channels} microphone(s), for blocks "
        f"of {saved.block_size} samples at {saved.sample_rate} Hz."
    )
