"""Table III and Fig. 9 of the hearing-loss paper, with its EM estimator and the gradient fit."""

import numpy as np

import jaxhear
from experiments.common import keep_figure, print_table
from jaxhear.models.hlc import GainFilter, LinearLoss, OnlineEM, Preference, PreferenceModel
from jaxhear.plots.figures import new_figure


def system(alpha: float, beta: float, observation_variance: float) -> GainFilter:
    return GainFilter(LinearLoss(alpha, beta), 0.1, observation_variance)


def gains(model: GainFilter, levels: np.ndarray) -> np.ndarray:
    return np.asarray(jaxhear.run(model, levels)[1].mean)


def main() -> None:
    teaching, validation = np.random.default_rng(0).normal(-70, 1, (2, 100))
    teacher = system(4, 40, 10)
    preference = Preference(teaching, gains(teacher, teaching))

    _, em = jaxhear.run(OnlineEM(), preference)
    fitted = jaxhear.fit(
        PreferenceModel(system(4.5, 35, 7 / 3)),
        preference,
        trainable=lambda m: (
            m.gain_filter.loss,
            m.gain_filter.observation_variance,
            m.noise_variance,
        ),
    )
    estimates = {
        "the paper's estimate": system(3.78, 34.02, 4.48),
        "online EM": system(em.alpha[-1], em.beta[-1], em.observation_variance[-1]),
        "gradient fit": fitted.model.gain_filter,
    }

    truth = gains(teacher, validation)
    figure, (top, middle, bottom) = new_figure(3, sharex=True)
    top.plot(validation, "k")
    middle.plot(truth, "k", lw=3, label="teacher")
    rows: list[list[object]] = [["teacher", 4.0, 40.0, 10.0, 0.0]]
    for name, model in estimates.items():
        track = gains(model, validation)
        middle.plot(track, label=name)
        bottom.plot(track - truth)
        error = np.sqrt(np.mean((track - truth) ** 2))
        rows.append([name, model.loss.alpha, model.loss.beta, model.observation_variance, error])
    top.set(ylabel="Input level (dB)")
    middle.set(ylabel="Gain (dB)", ymargin=0.3)
    middle.legend(ncols=2)
    bottom.set(ylabel="Gain error (dB)", xlabel="Step")
    keep_figure("hlc_simulation", figure)
    print_table(["", "alpha", "beta", "observation variance", "RMS gain error (dB)"], rows, 3)


if __name__ == "__main__":
    main()
