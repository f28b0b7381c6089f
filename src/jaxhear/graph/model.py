"""A model that is written as its equations."""

import abc
import contextlib
from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxhear.core.filter import SplitFilter
from jaxhear.core.inputs import as_series, checked_count, in_default_precision, series_length
from jaxhear.core.loops import Loop
from jaxhear.core.simulation import Generative
from jaxhear.graph import posterior, sampling, smoothing
from jaxhear.graph.builder import Graph
from jaxhear.graph.factorisation import Group, Slice, factorise, record_prior, record_transition
from jaxhear.graph.posterior import Belief, State
from jaxhear.graph.variables import GraphError

MAX_ITERATIONS = 100_000

_UNFIT_DATA = TypeError, ValueError, LookupError, AttributeError
"""What a `transition` raises when it gets a single number, but expects other data."""


class Filtered(NamedTuple):
    """The posterior given the data so far.

    Attributes:
        beliefs: About each variable that `transition` returned, by name.
        free_energy: A bound on -ln p(this step's data), under the beliefs that the last step left.
    """

    beliefs: dict[str, Belief]
    free_energy: Float[Array, "*time"]


class Smoothed(NamedTuple):
    """The posterior given all the data.

    Attributes:
        beliefs: About each variable that `transition` returned, by name, with time first.
        free_energy: A bound on -ln p(data).
        history: Its value after each iteration.
    """

    beliefs: dict[str, Belief]
    free_energy: Float[Array, "*batch"]
    history: Float[Array, "*batch iterations"]


class Model(SplitFilter, Generative):
    """A state-space model, whose filter, smoother and free energy follow from its equations.

    Write `prior` and `transition`, and declare what could be learned as a `parameter`. The result
    is exact for a linear model with known variances, and otherwise variational.

    Args:
        iterations: The turns that the filter gives each factor of the posterior in each step.

    >>> import jaxhear
    >>> class Level(jaxhear.graph.Model):
    ...     def prior(self, g):
    ...         return {"x": g.normal(0.0, variance=1.0), "tau": g.gamma(1.0, 1.0)}
    ...
    ...     def transition(self, g, past, y):
    ...         x = g.normal(past["x"], variance=0.1)
    ...         g.observe(y, x, precision=past["tau"])
    ...         return past | {"x": x}
    >>> Level()
    Level(iterations=5)
    posterior: q(x) q(tau)
      x: Gaussian
      tau: Gamma
    """

    iterations: int = eqx.field(static=True, default=5, kw_only=True)

    @abc.abstractmethod
    def prior(self, g: Graph) -> Mapping[str, Any]:
        """The variables before the first step, by name. A plain array among them is known."""

    @abc.abstractmethod
    def transition(self, g: Graph, past: dict[str, Any], data: Any, /) -> Mapping[str, Any]:
        """Draw this step's variables from the `past` ones, and observe this step's `data`.

        It returns the next value of every name in `past`. Any further name is only reported.
        """

    def example(self) -> PyTree:
        """Data for one step, of which only the shapes matter. By default it is a single number.

        With it a model is checked when it is built, is printed, and gives `init`. One that cannot
        take its example is checked when it first gets data.
        """
        return jnp.zeros(())

    def __check_init__(self) -> None:
        checked_count("iterations", self.iterations, MAX_ITERATIONS)
        self._factorised()

    def __repr__(self) -> str:
        with contextlib.suppress(GraphError):  # as a batch of models raises
            if found := self._factorised():
                return f"{super().__repr__()}\n{_described(*found)}"
        return super().__repr__()

    def init(self) -> State:
        structure(self)
        return posterior.first_state(self, self.example())

    def init_for(self, xs: PyTree, /) -> State:
        return posterior.first_state(
            self, jax.tree.map(lambda x: jnp.zeros(x.shape[1:], x.dtype), xs)
        )

    def update(self, state: State, data: PyTree, /) -> tuple[State, tuple]:
        q, known = posterior.posterior_at(self, state.known, data)
        q, before = q.for_filtering(state.factors)
        after, beliefs = q.filter(before, self.iterations)
        return State(after, known), (state, beliefs)

    def report(self, record: tuple, data: PyTree, /) -> Filtered:
        state, beliefs = record
        q, before = posterior.posterior_at(self, state.known, data)[0].for_filtering(state.factors)
        return Filtered(q.report(beliefs), q.free_energy(before, beliefs))

    @property
    def fast_loop(self) -> Loop:
        return super().fast_loop._replace(small=True)

    def smooth(self, data: PyTree, *, iterations: int = 20) -> Smoothed:
        """The posterior given a whole series, in time that is linear in its length.

        Args:
            data: With time first. A NaN is missing.
            iterations: The sweeps over all factors, none of which raises the free energy.

        Returns:
            The beliefs and the free energy.
        """
        data = as_series(data)
        if series_length(data) == 0:
            raise ValueError(f"{type(self).__name__} needs at least one step to smooth.")
        iterations = checked_count("iterations", iterations, MAX_ITERATIONS)
        beliefs, history = smoothing.smooth(in_default_precision(self), data, iterations)
        return Smoothed(beliefs, history[-1], history)

    def draw_start(self, key: PRNGKeyArray, /) -> dict[str, Array]:
        return sampling.draw_start(self, key)

    def draw_step(self, hidden: dict, key: PRNGKeyArray, given: PyTree, /) -> tuple[dict, PyTree]:
        """The variables by name, and the data: `given`, with a draw for each observed part."""
        return sampling.draw_step(self, hidden, key, self.example() if given is None else given)

    def _factorised(self) -> tuple[Slice, list[Group]] | None:
        try:
            return structure(self)
        except _NeedsExample:
            return None


class _NeedsExample(ValueError):
    """A `transition` could not take the default example."""


def structure(model: Model) -> tuple[Slice, list[Group]]:
    """One transition and the factors of its posterior, with nothing computed."""
    found = []

    def record() -> None:
        prior = record_prior(model)
        try:
            step = record_transition(model, prior, prior.known, model.example())
        except _UNFIT_DATA as error:
            if isinstance(error, GraphError) or type(model).example is not Model.example:
                raise
            raise _NeedsExample(
                f"{type(model).__name__}.transition failed on a single number: {error!r}. If it "
                "takes other data, give the model an `example` that returns one step of them."
            ) from error
        found.append((step, factorise(prior, step)))

    jax.eval_shape(record)
    return found[0]


def _described(step: Slice, groups: list[Group]) -> str:
    titles, lines = [], []
    for group in groups:
        sources = [x for x in (*step.past.values(), *step.sources) if x in group.sources]
        names = ", ".join(dict.fromkeys(source.name for source in sources))
        kind = {"normal": "Gaussian", "gamma": "Gamma"}.get(group.kind)
        copies = f", in {group.copies} independent copies" * (group.copies > 1)
        titles.append(f"q({names})")
        lines.append(f"  {names}: {kind or f'a switch of {sources[0].states} states'}{copies}")
    return "\n".join([f"posterior: {' '.join(titles)}", *lines])
