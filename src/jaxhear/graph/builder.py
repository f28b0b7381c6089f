"""The `g` with which a model states its equations."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxhear.core.inputs import checked_count
from jaxhear.core.module import is_traced
from jaxhear.graph import nodes
from jaxhear.graph.expansions import mapped
from jaxhear.graph.nodes import Argument, Node, Normal
from jaxhear.graph.variables import (
    GraphError,
    Scale,
    Source,
    Variable,
    as_scale,
    as_variable,
    broadcast,
    concatenate,
    derived,
    reciprocal,
)
from jaxhear.inference.gamma import Gamma
from jaxhear.inference.matrices import root

_MOST_POINTS = 100


class Switching(NamedTuple):
    """A switch's distribution: a row of probabilities for each state of the one that is `given`."""

    probabilities: Float[Array, "*copies rows states"]
    given: Source | None


class Graph:
    """Records the variables and the nodes of a model's `prior`, or of one `transition`.

    Every argument broadcasts as in NumPy, and each element is drawn independently.
    """

    def __init__(self) -> None:
        self._sources: list[Source] = []
        self._nodes: list[Node] = []
        self._priors: dict[Source, Gamma | Switching] = {}

    def normal(
        self, mean: Any, *, variance: Any = None, precision: Any = None, covariance: Any = None
    ) -> Variable:
        """Draw a Gaussian variable. It is complex and circular if its mean is complex, as `0j` is.

        Args:
            mean: A known value, or an expression of other variables.
            variance, precision: Give one. It may be known, a `gamma` precision or an `exp`, times
                known values. A known variance may be zero.
            covariance: In their place, a known matrix for the last axis.

        Returns:
            The variable.
        """
        mean = as_variable(mean)
        if covariance is not None and variance is None and precision is None:
            factor = root(_known("A covariance", covariance)).factor
            zeros = jnp.zeros((*mean.shape[:-1], len(factor)), mean.at_zero.dtype)
            return mean + self.normal(zeros, variance=1.0) @ factor.T
        name = f"normal({', '.join(dict.fromkeys(x.name for x in mean.sources))})"
        variance, precision = _spread(f"`{name}`", variance, precision, or_zero=True)
        mean = broadcast(mean, jnp.broadcast_shapes(mean.shape, variance.shape))
        child = self._source("normal", name, mean.at_zero)
        self._nodes.append(_normal(child, mean, variance, precision, child=child))
        return child

    def gamma(self, shape: Any, rate: Any) -> Scale:
        """Draw a precision. One from the `prior` is constant, and one from a `transition` is new.

        Args:
            shape, rate: Known and positive. The mean is their ratio.

        Returns:
            The variable.
        """
        for name, value in ("shape", shape), ("rate", rate):
            _require_positive(f"The {name} of a Gamma", value)
        shape, rate = jnp.broadcast_arrays(_known("A shape", shape), _known("A rate", rate))
        source = self._source("gamma", "gamma", shape)
        self._priors[source] = Gamma(shape, rate)
        return source.scale

    def switch(self, probabilities: Any, given: Any = None) -> Variable:
        """Draw a discrete state, for `choose`.

        Args:
            probabilities: Of each state, along the last axis. A first axis makes copies.
            given: The switch of the step before. `probabilities` is then a Markov transition
                matrix, with a row for each state of that switch.

        Returns:
            The variable, whose value is the number of its state.
        """
        rows = _known("A switch's probabilities", probabilities)
        if not is_traced(probabilities):
            stated = np.asarray(probabilities)
            if stated.min() < 0 or not np.allclose(stated.sum(-1), 1, atol=1e-4):
                raise GraphError(f"The probabilities of a switch must sum to 1, but are {stated}.")
        is_past = isinstance(given, Source) and given not in self._sources
        if given is None:
            rows, shape = rows[..., None, :], rows.shape[:-1]
        elif is_past and rows.shape[-2:] == (given.states, given.states):
            shape = given.shape
        else:
            raise GraphError(
                f"A switch can follow {given} only if that is a switch from `past`, with a square "
                "matrix that has a row for each of its states."
            )
        if len(shape) > 1:
            raise GraphError(f"The copies of a switch need one axis, not the shape {shape}.")
        source = self._source("switch", "switch", jnp.zeros(shape), rows.shape[-1])
        self._priors[source] = Switching(rows, given)
        return source

    def observe(self, y: Any, mean: Any, *, variance: Any = None, precision: Any = None) -> None:
        """State that data are Gaussian. An element that depends on a NaN is missing.

        Args:
            y: The data, real or complex.
            mean, variance, precision: As for `normal`, but the variance must be above zero.
        """
        mean, value = as_variable(mean), as_variable(_known("The first argument of `observe`", y))
        spread = _spread(f"the observation of {mean}", variance, precision, or_zero=False)
        self._nodes.append(_normal(value, mean, *spread, observed=y))

    def factor(self, log_density: Callable[..., Array], *arguments: Any, points: int = 20) -> None:
        """Add a term to the model's log density, which is averaged by quadrature.

        Args:
            log_density: An elementwise function of arrays.
            *arguments: Its arguments: data, known values, and real Gaussian variables that do not
                share a Gaussian. An element that depends on a NaN is missing.
            points: Of the Gauss-Hermite rule, for each Gaussian argument.
        """
        for scale in (x for x in arguments if isinstance(x, Scale)):
            raise GraphError(
                f"Quadrature cannot average over {scale}. Pass a Gaussian and take its exponential "
                "in the log density, or give the average energy to `g.node`."
            )
        energy = nodes.by_quadrature(log_density, checked_count("points", points, _MOST_POINTS))
        self.node(energy, *arguments)

    def node(self, energy: Callable[..., Array], *arguments: Any) -> None:
        """Add a node by its average energy, -E[ln f]. Its messages are the energy's gradients.

        Args:
            energy: An elementwise function. For a Gaussian argument it gets a belief with `mean`
                and `variance`. For a `gamma` or an `exp` it gets one with `mean` and `mean_log`,
                and must be linear in those. Anything else arrives as an array.
            *arguments: As for `factor`.
        """

        def argument(x: Any) -> Argument | Scale:
            if isinstance(x, Scale):
                return _conjugate(x, "an argument of a node")
            is_random = bool((x := as_variable(x)).of_kind("normal"))
            if is_random and jnp.iscomplexobj(x.at_zero):
                raise GraphError(f"A node of your own needs real variables, and {x} is complex.")
            return Argument("gaussian" if is_random else "known", x)

        inputs = [argument(x) for x in arguments]
        shapes = [x.shape if isinstance(x, Scale) else x.variable.shape for x in inputs]
        self._nodes.append(Node(energy, inputs, jnp.broadcast_shapes(*shapes)))

    def exp(self, x: Any) -> Any:
        """The exponential of a real Gaussian variable, to be a variance or a precision."""
        if not isinstance(x, Variable | Scale):
            return jnp.exp(x)
        if jnp.iscomplexobj((x := as_variable(x)).at_zero):
            raise GraphError(f"A variance must be real, but {x} is complex. Take its `.real`.")
        return Scale(as_variable(1.0), log=x)

    def concatenate(self, parts: Sequence[Any]) -> Any:
        """Variables and known values side by side along the last axis. A number is one element."""
        joined = concatenate([as_variable(part) for part in parts])
        return joined if joined.sources else joined.at_zero

    def shift(self, new: Any, past: Any) -> Any:
        """A delay line along the last axis: `new` comes first, and the last of `past` goes."""
        return self.concatenate([as_variable(new)[..., None], past[..., :-1]])

    def choose(self, switch: Variable, options: Any) -> Any:
        """The option that a switch selects, as `numpy.choose` would.

        Args:
            switch: From `switch`.
            options: One for each state, in a list or along the first axis. They are known values
                and Gaussian variables, or else all `gamma` or all `exp`.

        Returns:
            A variable or a scale.
        """
        if isinstance(options, Scale):
            return options.map(lambda part: self.choose(switch, part))
        if isinstance(options, list | tuple) and any(isinstance(x, Scale) for x in options):
            scales = [as_scale(x) for x in options]
            if len({(x.power, x.log is None) for x in scales}) > 1:
                raise GraphError(f"{switch} must choose among scales of one kind, such as Gammas.")
            known, gamma, log = (
                None if parts[0] is None else self.choose(switch, parts)
                for parts in zip(*((x.known, x.gamma, x.log) for x in scales), strict=True)
            )
            return Scale(as_variable(known), gamma, scales[0].power, log)
        if isinstance(options, list | tuple):
            stacked = concatenate([as_variable(x)[..., None] for x in options])
        else:
            stacked = derived(
                mapped, lambda x: jnp.moveaxis(x, 0, -1), [as_variable(options)], [False]
            )
        states = [source.states for source in as_variable(switch).sources]
        if states != [stacked.shape[-1]]:
            raise GraphError(
                f"`choose` needs a switch with a state for each of {stacked.shape[-1]} options, "
                f"but got {as_variable(switch)}."
            )
        chosen = derived(
            mapped, lambda s: jax.nn.one_hot(s.astype(int), states[0]), [switch], [True]
        )
        return (chosen * stacked).sum(-1)

    def _source(self, kind: str, name: str, like: Array, states: int = 0) -> Source:
        self._sources.append(Source(kind, name, like, states))
        return self._sources[-1]


def _normal(
    value: Variable, mean: Variable, variance: Scale, precision: Scale, **role: Any
) -> Normal:
    shape = jnp.broadcast_shapes(value.shape, mean.shape, variance.shape)
    error = broadcast(value - mean, shape)
    is_complex = jnp.iscomplexobj(error.at_zero)
    energy = nodes.complex_normal_energy if is_complex else nodes.normal_energy
    inputs = Argument("square", error), precision
    return Normal(energy, inputs, shape, mean=mean, variance=variance, **role)


def _spread(what: str, variance: Any, precision: Any, *, or_zero: bool) -> tuple[Scale, Scale]:
    """The variance and the precision, from whichever was given."""
    if (variance is None) == (precision is None):
        raise GraphError(f"Give {what} either a `variance` or a `precision`.")
    if precision is None:
        _require_positive(f"The variance of {what}", variance, or_zero)
        variance = as_scale(variance)
        return variance, _conjugate(reciprocal(variance), f"the variance of {what}")
    _require_positive(f"The precision of {what}", precision)
    return reciprocal(as_scale(precision)), _conjugate(
        as_scale(precision), f"the precision of {what}"
    )


def _conjugate(scale: Scale, role: str) -> Scale:
    if scale.power < 0:
        raise GraphError(
            f"A Gamma is a precision, so {scale.gamma} cannot be {role} in this way. "
            "Write `precision=` for it, or use `g.exp` of a Gaussian."
        )
    return scale


def _known(what: str, x: Any) -> Array:
    if isinstance(x, Scale) or (isinstance(x, Variable) and x.sources):
        raise GraphError(f"{what} must be known, but {x} is random. Use a parameter or the data.")
    return as_variable(x).at_zero


def _require_positive(what: str, x: Any, or_zero: bool = False) -> None:
    if isinstance(x, Variable | Scale) or is_traced(x):
        return
    least = np.min(np.asarray(x))
    if not (least >= 0 if or_zero else least > 0):
        raise GraphError(f"{what} must be {'zero or ' * or_zero}positive, but is {least:g}.")
