"""Drawing data from a model."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax
from jaxtyping import PRNGKeyArray, PyTree

from jaxhear.core.filter import Filter
from jaxhear.core.inputs import as_series, checked_count, in_default_precision, series_length

_MOST_STEPS = 1 << 31


class Generative(Filter):
    """A filter that can also draw from the model under which its free energy is -ln p(data)."""

    @abc.abstractmethod
    def draw_start(self, key: PRNGKeyArray, /) -> Any:
        """The hidden state before the first step."""

    @abc.abstractmethod
    def draw_step(self, hidden: Any, key: PRNGKeyArray, given: Any, /) -> tuple[Any, Any]:
        """The next hidden state, and an input for `step`. `given` is None or a row of `inputs`."""


class Simulation(NamedTuple):
    """A draw from a model, with time first.

    Attributes:
        observations: The data, as `run`, `free_energy` and `fit` take them.
        states: The hidden state at each step, which the model's `draw_step` describes.
    """

    observations: Any
    states: Any


def simulate(model: Filter, key: PRNGKeyArray, steps: int, *, inputs: PyTree = None) -> Simulation:
    """Draw observations and hidden states from a model. It works under jit and vmap.

    Args:
        model: An `ARKalman`, `TVAR`, `LogPowerTracker`, `GainFilter` or `FDKF`, a
            `jaxhear.graph.Model`, or a `Generative` filter of your own.
        key: From `jax.random.key`.
        steps: How many steps to draw.
        inputs: For a model that is driven by a known signal, that signal at each step. A graph
            takes its whole data, and replaces the parts that it observes.

    Returns:
        The `observations` and the `states`.
    """
    if not isinstance(model, Generative):
        raise TypeError(
            f"{type(model).__name__} cannot be simulated. ARKalman, TVAR, LogPowerTracker, "
            "GainFilter and FDKF can, and so can a graph."
        )
    steps = checked_count("steps", steps, _MOST_STEPS)
    if inputs is not None and series_length(inputs := as_series(inputs)) != steps:
        raise ValueError(f"`inputs` needs {steps} steps, but has {series_length(inputs)}.")
    return _simulate(in_default_precision(model), key, steps, inputs)


@eqx.filter_jit
def _simulate(model: Generative, key: PRNGKeyArray, steps: int, inputs: PyTree) -> Simulation:
    def step(hidden: PyTree, noise_and_input: tuple[PRNGKeyArray, PyTree]) -> tuple[Any, Any]:
        hidden, observation = model.draw_step(hidden, *noise_and_input)
        return hidden, Simulation(observation, hidden)

    first, rest = jax.random.split(key)
    return jax.lax.scan(step, model.draw_start(first), (jax.random.split(rest, steps), inputs))[1]
