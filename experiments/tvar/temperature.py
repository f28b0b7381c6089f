"""The TVAR paper's temperature filter, as printed and with the drift fitted by gradient."""

import jax
import numpy as np

import jaxhear
from experiments.common import data_file, keep_figure, print_table
from jaxhear import Gaussian
from jaxhear.models.tvar import TVAR, Gamma
from jaxhear.plots.figures import new_figure
from jaxhear.plots.series import draw_belief

ORDERS, NOISE_VARIANCE, DRAWS = (1, 2, 3, 4), 10.0, 16


def paper_model(order: int, drift: float = 1.0, iterations: int = 5) -> TVAR:
    return TVAR(
        order,
        drift=drift,
        bias=Gaussian(0.0, 10.0),
        process_precision=Gamma(1.0, 1.0),
        noise_precision=Gamma(0.1, 1.0),
        iterations=iterations,
    )


def main() -> None:
    table = np.genfromtxt(data_file("tvar/temperature_authors_run.csv"), delimiter=",", names=True)
    noisy, truth = table["noisy"], table["temp_c"]

    def scores(outputs: object) -> list[float]:
        errors = np.asarray(outputs.signal.mean) - truth
        return [np.mean(outputs.free_energy), np.sqrt(np.mean(errors**2, axis=-1)).mean()]

    rows, fitted = [], {}
    for order in ORDERS:
        printed = paper_model(order)
        model = fitted[order] = jaxhear.fit(printed, noisy, trainable=lambda m: m.drift).model
        before, after = (scores(jaxhear.run(each, noisy)[1]) for each in (printed, model))
        theirs = table[f"fe_tvar{order}"].mean()
        rows.append([order, theirs, *before, f"{float(model.drift):.1e}", *after])
    header = [
        "order",
        "authors' F",
        "printed F",
        "printed RMSE",
        "drift",
        "fitted F",
        "fitted RMSE",
    ]
    print_table(header, rows, 3)

    best = fitted[min(rows, key=lambda row: row[5])[0]]
    others = truth + np.random.default_rng(0).normal(0, NOISE_VARIANCE**0.5, (DRAWS, len(truth)))
    repeated = jaxhear.batch(jaxhear.run, in_axes=(None, 0))(best, others)[1]
    checks = [[f"{DRAWS} other draws of the noise", *scores(repeated)]]
    for iterations in 3, 10:
        model = paper_model(best.order, float(best.drift), iterations)
        checks.append([f"{iterations} iterations a day", *scores(jaxhear.run(model, noisy)[1])])
    print_table([f"fitted, order {best.order}", "F", "RMSE"], checks, 3)

    figure, (left, right) = new_figure(1, 2, size=(12, 3.8), width_ratios=[1, 2.5])
    for name, column in ("printed", 2), ("authors", 1), ("fitted", 5):
        left.plot(ORDERS, [row[column] for row in rows], "o-", label=name)
    left.set(xlabel="order", ylabel="mean free energy (nats)", xticks=ORDERS)
    days = np.arange(2000, 2200)
    signal = jax.tree.map(lambda x: np.asarray(x)[days], jaxhear.run(best, noisy)[1].signal)
    right.plot(days, noisy[days], "x", color="0.5", markersize=4, label="observed")
    right.plot(days, truth[days], "k", linewidth=0.8, label="truth")
    draw_belief(right, days, signal, f"fitted TVAR({best.order}), ±1 sd", "C2", sds=1.0)
    right.set(xlabel="day", ylabel="°C")
    left.legend()
    right.legend(ncols=3)
    keep_figure("tvar_temperature", figure)


if __name__ == "__main__":
    main()
