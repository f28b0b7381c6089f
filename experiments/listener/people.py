"""How well `fit_hearing` predicts the answers of real people that it has not seen."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy.special import ndtr

from experiments.common import data_file, print_table
from jaxhear import LoudnessRatings, Tones, fit_hearing
from jaxhear.listener import HearingFit
from jaxhear.listener.model import listener_at

CATEGORIES = np.arange(1, 12)
OCTAVES = (125, 250, 500, 1000, 2000, 4000, 8000)


def table(name: str) -> pd.DataFrame:
    return pd.read_csv(data_file(f"listeners/{name}.csv"))


def log_loss(chances: np.ndarray, answers: pd.Series) -> float:
    return float(-np.mean(np.log(np.where(answers, chances, 1 - np.asarray(chances)))))


def held_out_tones(answers: pd.DataFrame) -> tuple[float, float]:
    """The log loss on the odd answers, under the prior and after the even ones."""
    seen, unseen = answers[::2], answers[1::2]
    fits = fit_hearing(Tones()), fit_hearing(Tones(seen.frequency, seen.level, seen.heard))
    before, after = (fit.probability_heard(unseen.frequency, unseen.level) for fit in fits)
    return log_loss(before, unseen.heard), log_loss(after, unseen.heard)


def two_methods() -> None:
    yes_no, forced = table("tones_yesno"), table("tones_3afc")
    differences, sds = [], []
    for person, answers in yes_no.groupby("listener"):
        chosen = forced[forced.listener == person]
        fits = (
            fit_hearing(Tones(answers.frequency, answers.level, answers.heard)),
            fit_hearing(Tones(chosen.frequency, chosen.level, chosen.correct, guess=1 / 3)),
        )
        differences.append(np.subtract(*(fit.audiogram.at(OCTAVES) for fit in fits)))
        sds.append(np.hypot(*(fit.sd_at(OCTAVES) for fit in fits)))
    errors = np.array(differences)
    rest = np.abs(errors - errors.mean())
    covered = 100 * np.mean(rest < 1.96 * np.array(sds))
    print_table(
        ["people", "yes/no less forced choice (dB)", "mean size", "beyond that offset", "cover %"],
        [[len(errors), errors.mean(), np.abs(errors).mean(), rest.mean(), covered]],
    )


@eqx.filter_jit
def category_chances(fit: HearingFit, frequency: np.ndarray, level: np.ndarray) -> jax.Array:
    """The posterior's chance of each category, for each sound."""

    def chance(unknowns: jax.Array, *row: jax.Array) -> jax.Array:
        rating = jax.tree.map(lambda x: x[0], LoudnessRatings(*row))
        return jnp.exp(rating.log_likelihood(listener_at(unknowns, "restoration")))

    weights, points = fit.posterior.quadrature()
    each = jnp.vectorize(chance, signature="(n),(),(),()->()")
    sounds = (x[:, None, None] for x in (frequency, level))
    return each(points, *sounds, CATEGORIES[:, None].astype(float)) @ weights


def line_chances(seen: pd.DataFrame, unseen: pd.DataFrame) -> np.ndarray:
    """A straight line from level to category, with Gaussian scatter and the same lapses."""
    line = np.polyfit(seen.level_spl, seen.category, 1)
    scatter = np.std(np.polyval(line, seen.level_spl) - seen.category)
    edges = np.r_[-np.inf, CATEGORIES[:-1] + 0.5, np.inf]
    below = ndtr((edges - np.polyval(line, unseen.level_spl)[:, None]) / scatter)
    return 0.98 * np.diff(below) + 0.02 / len(CATEGORIES)


def other_run(seen: pd.DataFrame, unseen: pd.DataFrame) -> list[float]:
    """The RMS error in categories of the model and of the line, and then their log losses."""
    fit = fit_hearing(LoudnessRatings(seen.frequency, seen.level_spl, seen.category))
    ours = np.asarray(category_chances(fit, unseen.frequency.values, unseen.level_spl.values))
    both, given = (ours, line_chances(seen, unseen)), unseen.category.to_numpy()
    errors = [np.sqrt(np.mean((chances @ CATEGORIES - given) ** 2)) for chances in both]
    return errors + [-np.log(chances[np.arange(len(given)), given - 1]).mean() for chances in both]


def main() -> None:
    losses = np.array(
        [held_out_tones(rows) for _, rows in table("tones_yesno").groupby("listener")]
    )
    print_table(
        ["people", "log loss of the prior", "after half of the answers", "worst person"],
        [[len(losses), *losses.mean(axis=0), losses[:, 1].max()]],
        digits=3,
    )
    two_methods()
    rows = []
    for person, ratings in table("loudness_ratings").groupby("listener"):
        first, second = (run for _, run in ratings.groupby("run"))
        rows.append([person, *np.mean([other_run(first, second), other_run(second, first)], 0)])
    rows.append(["mean", *np.mean([row[1:] for row in rows], axis=0)])
    print_table(["person", "RMS error", "the line's", "log loss", "the line's"], rows)


if __name__ == "__main__":
    main()
