"""Fit models of hearing loss to the loudness contours of 148 people, and test them on others.

The first boundary between categories of loudness stands for the threshold, and the other nine are
predicted from it. Each model gets its own normal contours. The cochlea's defaults are the fit to
everyone, which is printed last.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from experiments.common import data_file, print_table
from jaxhear import Audiogram, fit
from jaxhear.dsp.bands import triangles
from jaxhear.ear import Cochlea
from jaxhear.models.hlc import BAND_CENTRES, HearingLoss, ZurekDeslogeLoss, normal_threshold

FOLDS, STEPS, IMPAIRED_DB = 4, 50, 40
GRID = np.arange(0.0, 111, 5, np.float32)  # A model is run for these thresholds, and interpolated.
UNIT_DB = 30.0  # In which the fit moves a level.

# What each model starts from, and whether it is fitted. A number is the line's recruitment.
MODELS: dict[str, tuple[Any, bool]] = {
    "Zurek-Desloge line, to 105 dB HL": (jnp.array(105 / UNIT_DB), False),
    "Zurek-Desloge line, fitted": (jnp.array(105 / UNIT_DB), True),
    "cochlea, as published": (Cochlea(None, outer_share=0.9, recovery=0.5, onset=20.0), False),
    "cochlea, fitted": (Cochlea(None, outer_share=0.9, recovery=0.5, onset=20.0), True),
}


def contours() -> np.ndarray:
    """The levels in dB HL by person, boundary and band."""
    table = np.loadtxt(data_file("listeners/loudness_contours.csv"), delimiter=",", skiprows=1)
    levels = table[:, 2:].reshape(-1, len(BAND_CENTRES), 10).transpose(0, 2, 1)
    return np.float32(levels - np.asarray(normal_threshold(BAND_CENTRES)))


def flat_loss(model: Any, threshold: jax.Array) -> HearingLoss:
    if isinstance(model, Cochlea):
        return dataclasses.replace(model, audiogram=Audiogram([1000], threshold[None]))
    return ZurekDeslogeLoss(threshold, UNIT_DB * model)


def compare(start: Any, free: bool) -> tuple[np.ndarray, Any]:
    """The errors in dB for each person when they are held out, and the fit to everyone."""
    thresholds, boundaries = contours()[:, 0], contours()[:, 1:]
    shares = np.float32(triangles(GRID, thresholds))

    @jax.jit
    def errors(unknowns: tuple) -> jax.Array:
        model, percepts = unknowns
        levels = jax.vmap(lambda x: flat_loss(model, x).inverse(UNIT_DB * percepts))(GRID)
        return jnp.einsum("gpf,gbf->pbf", shares, levels) - boundaries

    def loss(unknowns: tuple, people: jax.Array) -> jax.Array:
        return jnp.average(jnp.mean(errors(unknowns) ** 2, axis=(1, 2)), weights=people)

    def fitted(people: np.ndarray) -> tuple:
        first = start, boundaries[people].mean(axis=0) / UNIT_DB
        trainable = None if free else lambda unknowns: unknowns[1]
        return fit(first, np.float32(people), loss=loss, trainable=trainable, steps=STEPS).model

    folds, held_out = np.arange(len(thresholds)) % FOLDS, np.zeros_like(boundaries)
    for fold in range(FOLDS):
        held_out[folds == fold] = errors(fitted(folds != fold))[folds == fold]
    return held_out, fitted(folds >= 0)[0]


def main() -> None:
    results = {label: compare(*model) for label, model in MODELS.items()}
    impaired = np.repeat(contours()[:, :1] >= IMPAIRED_DB, 9, axis=1)
    by_person = {label: np.sqrt(np.mean(x**2, axis=(1, 2))) for label, (x, _) in results.items()}
    rows = []
    for label, (errors, _) in results.items():
        behind = by_person[label] - by_person["cochlea, fitted"]
        rms = [np.sqrt(np.mean(x**2)) for x in (errors, errors[impaired])]
        rows.append([label, *rms, behind.mean(), behind.std(ddof=1) / np.sqrt(len(behind))])
    print_table(["model", "dB RMS", "from 40 dB HL", "behind the last", "its error"], rows)
    print(f"The line ends at {UNIT_DB * results['Zurek-Desloge line, fitted'][1]:.0f} dB HL.")
    print(results["cochlea, fitted"][1])


if __name__ == "__main__":
    main()
