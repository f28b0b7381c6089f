"""`ARKalman` separates two sources across a gap, and how soon its block form takes over."""

import jax
import numpy as np

import jaxhear
from experiments.common import keep_figure, print_table
from jaxhear.inference.companion import SourceModels
from jaxhear.inference.parallel import forgetting_steps
from jaxhear.plots.figures import new_figure
from jaxhear.plots.series import plot_belief

LONGEST = 1_000_000


def resonances(radius: float, angles: tuple[float, float]) -> jaxhear.ARKalman:
    coefficients = [[2 * radius * np.cos(angle), -(radius**2)] for angle in angles]
    return jaxhear.ARKalman(coefficients, [0.05, 0.5], noise_variance=1.0)


def main() -> None:
    steps = jax.jit(
        lambda model: forgetting_steps(SourceModels(*jax.tree.leaves(model)), most=LONGEST)
    )
    pairs = (0.1, 0.7), (0.7, 0.71)
    rows = [[str(r), *(int(steps(resonances(r, a))) for a in pairs)] for r in (0.9, 0.99, 0.999)]
    print_table(["radius of the poles", *(f"at {a} and {b} rad" for a, b in pairs)], rows)

    model = resonances(0.99, (0.1, 0.7))
    y, states = map(np.array, jaxhear.simulate(model, jax.random.key(0), 200))
    y[110:130] = np.nan
    smoothed = jax.device_get(model.smooth(y))
    figure, axes = new_figure(3, 1, size=(7, 4.2), sharex=True)
    axes[0].plot(y, color="0.35", linewidth=0.8)
    axes[0].set(ylabel="Observed")
    for source, ax in enumerate(axes[1:]):
        belief = jaxhear.Gaussian(smoothed.mean[:, source], smoothed.variance[:, source])
        plot_belief(belief, ax=ax, label="smoothed, 95 % band")
        ax.plot(states[:, source, 0], "k", linewidth=0.7, label="truth")
        ax.set(ylabel=f"Source {source + 1}")
    axes[2].set(xlabel="Step")
    figure.legend(*axes[1].get_legend_handles_labels(), ncols=2, loc="outside upper right")
    keep_figure("arkalman", figure)


if __name__ == "__main__":
    main()
