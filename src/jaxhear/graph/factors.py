"""The factors of the posterior: Gaussian chains, Markov switches and Gamma precisions.

Each has a *state*, its belief about what the step before passed on, and a *belief* about all its
variables in this step. A filter goes from one to the other. A smoother also passes back.
"""

import abc
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.nn import logsumexp
from jaxtyping import Array, Bool, Float

from jaxhear.graph.builder import Switching
from jaxhear.graph.expansions import Axis, Expansion, added, flatten, mapped, unflatten
from jaxhear.graph.factorisation import Group, Slice, is_linear
from jaxhear.graph.nodes import Moments, Node, Normal, Site, Values, leading
from jaxhear.graph.variables import Source, Variable
from jaxhear.inference.gamma import Gamma
from jaxhear.inference.gaussian import LOG_2PI
from jaxhear.inference.matrices import inverse_sqrt, product
from jaxhear.inference.square_root import concentrate, condition

_IMPOSSIBLE = -1e9
"""Stands for the logarithm of a probability of zero."""

Divergence = tuple[Float[Array, "..."], Float[Array, "..."]]
"""A factor's share of the free energy: of what it drew in this step, and of what it took over."""


class Factor(abc.ABC):
    """One factor of the posterior, in one slice of the model."""

    is_conjugate = True

    def __init__(self, number: int, group: Group, step: Slice) -> None:
        self.number, self.group, self.copies, self.step = number, group, group.copies, step
        self.past = [source for source in step.past.values() if source in group.sources]
        self.drawn = [source for source in step.sources if source in group.sources]
        self.carried = [step.returned[name] for name in group.names]
        self.nodes = [node for node in step.nodes if self.holds(node)]

    def holds(self, x: Node | Variable) -> bool:
        """Whether `x` depends on this factor."""
        return not set(x.sources).isdisjoint(self.past + self.drawn)

    @abc.abstractmethod
    def predict(self, state: Any, values: Values) -> Any:
        """The belief before this step's data."""

    @abc.abstractmethod
    def values(self, belief: Any) -> dict[Any, Expansion]:
        """Its variables under a belief."""

    @abc.abstractmethod
    def update(self, state: Any, belief: Any, values: Values, first: Any, rate: Any) -> Any:
        """The belief of least free energy, given the other factors' `values`.

        The `first` turn starts from the prediction. A message that is not conjugate moves by
        `rate` of the way from where it was.
        """

    @abc.abstractmethod
    def divergence(self, state: Any, belief: Any) -> Divergence:
        """The energy of the nodes that it handles exactly, less its entropy."""

    @abc.abstractmethod
    def advance(self, belief: Any, *, for_smoothing: bool = False) -> tuple[Any, Any]:
        """The next state, and the belief as `smooth` will need it."""

    @abc.abstractmethod
    def smooth(self, later: Any, belief: Any) -> tuple[Any, Any]:
        """From what the later steps say, what to tell the earlier ones, and the last belief."""

    def for_filtering(self, state: Any) -> tuple["Factor", Any]:
        """An equivalent factor and state that are quicker to update, but that cannot smooth."""
        return self, state

    def last_word(self, state: Any) -> Any:
        """What `smooth` hears at the last step, whose `state` has seen all the data."""
        return state

    def _message(self, key: Any, values: Values) -> Any:
        """The gradient of its nodes' energy with respect to its own expected statistics."""

        def energy(own: Any) -> Array:
            changed = {**values, key: values[key]._replace(value=own)}
            return sum((node.energy(changed).sum() for node in self.nodes), jnp.zeros(()))

        return jax.grad(energy)(values[key].value)


class GammaFactor(Factor):
    """A precision, which is either constant or drawn anew in each step."""

    def predict(self, state: Gamma | None, values: Values) -> Any:
        return state if self.past else self.step.priors[self.drawn[0]]

    def values(self, belief: Gamma) -> dict[Any, Expansion]:
        return dict.fromkeys(self.past + self.drawn, Expansion(_moments(belief)))

    def update(
        self, state: Gamma | None, belief: Gamma, values: Values, first: Any, rate: Any
    ) -> Gamma:
        by_mean, by_mean_log = self._message((self.past + self.drawn)[0], values)
        prior = self.predict(state, values)
        return Gamma(prior.shape - by_mean_log, prior.rate + by_mean)

    def divergence(self, state: Gamma | None, belief: Gamma) -> Divergence:
        total = belief.divergence(self.predict(state, {})).sum()
        return (jnp.zeros(()), total) if self.past else (total, jnp.zeros(()))

    def advance(self, belief: Gamma, *, for_smoothing: bool = False) -> tuple[Any, Any]:
        return belief if self.carried else None, belief

    def smooth(self, later: Gamma | None, belief: Gamma) -> tuple[Any, Any]:
        return later, later if self.carried else belief


class SwitchFactor(Factor):
    """A Markov chain. Its belief is the log probability of each (copy, past state, new state)."""

    def __init__(self, number: int, group: Group, step: Slice) -> None:
        super().__init__(number, group, step)
        self.states = group.sources[0].states
        drawn = step.priors[self.drawn[0]] if self.drawn else None
        rows = drawn.probabilities if isinstance(drawn, Switching) else jnp.eye(self.states)
        logs = jnp.where(rows > 0, jnp.log(jnp.where(rows > 0, rows, 1)), _IMPOSSIBLE)
        shape = self.copies, self.states if self.past else 1, self.states
        self.transition = jnp.broadcast_to(logs, shape)
        self.axes = {
            source: Axis(False, 2 * number + (source in self.drawn), self.states)
            for source in self.past + self.drawn
        }

    def predict(self, state: Array | None, values: Values) -> Array:
        return self.transition if state is None else state[:, :, None] + self.transition

    def values(self, belief: Array) -> dict[Any, Expansion]:
        found: dict[Any, Expansion] = {}
        for source, axis in self.axes.items():
            shape = self.states, *source.shape
            found[source] = Expansion(leading(jnp.arange(self.states, dtype=float), shape), (axis,))
            chances = jnp.exp(belief).sum(self._other(source))
            found[axis] = Expansion(chances.T.reshape(shape), (axis,))
        return found

    def update(
        self, state: Array | None, belief: Array, values: Values, first: Any, rate: Any
    ) -> Array:
        logs = self.predict(state, values)
        for source, axis in self.axes.items():
            energy = self._message(axis, values).reshape(self.states, -1).T
            energy -= jax.lax.stop_gradient(energy).min(1, keepdims=True)
            logs -= jnp.expand_dims(energy, self._other(source))
        return jax.nn.log_softmax(logs, (1, 2))

    def divergence(self, state: Array | None, belief: Array) -> Divergence:
        past = logsumexp(belief, 2)
        own = (jnp.exp(belief) * (belief - past[:, :, None] - self.transition)).sum()
        return own, jnp.zeros(()) if state is None else (jnp.exp(past) * (past - state)).sum()

    def advance(self, belief: Array, *, for_smoothing: bool = False) -> tuple[Any, Any]:
        if not self.carried:
            return None, belief
        return jnp.maximum(logsumexp(belief, self._other(self.carried[0])), _IMPOSSIBLE), belief

    def smooth(self, later: Array | None, belief: Array) -> tuple[Any, Any]:
        if later is None:
            return None, belief
        belief += jnp.expand_dims(later - self.advance(belief)[0], self._other(self.carried[0]))
        belief = jax.nn.log_softmax(belief, (1, 2))
        return logsumexp(belief, 2), belief

    def _other(self, source: Variable) -> int:
        """The axis of a belief that is not this variable's."""
        return 1 if source in self.drawn else 2


class GaussianBelief(NamedTuple):
    """A Gaussian factor in one step. Its noise is that of the past state, and then of each draw.

    Attributes:
        form: Of its variables, as in `inference.square_root`.
        noise: The form of that noise, which is standard normal under the prior.
        log_volume: The entropy of standard normal noise less its own, with a term for each draw.
        sites: The messages that are not conjugate.
    """

    form: Float[Array, "... copies size size-1"]
    noise: Float[Array, "... copies size size-1"]
    log_volume: Float[Array, "... copies"]
    sites: list[Site]

    def where(self, stays: Bool[Array, " copies"], new: "GaussianBelief") -> "GaussianBelief":
        """The `new` belief, but this one in each copy that `stays`. Both may have a time axis."""
        with jax.numpy_rank_promotion("allow"):
            form = jnp.where(stays[:, None, None], self.form, new.form)
            noise = jnp.where(stays[:, None, None], self.noise, new.noise)
            volume = jnp.where(stays, self.log_volume, new.log_volume)
        return GaussianBelief._make([form, noise, volume, new.sites])


class _Message(NamedTuple):
    values: Float[Array, "copies size count"]
    information: Float[Array, "copies count"]
    precision: Float[Array, "copies count"]


class GaussianFactor(Factor):
    """Jointly Gaussian variables: a square-root Kalman filter, and its smoother.

    A drawn variable is written as its mean plus new noise. Where that node is linear within this
    factor, this is exact, even for a variance of zero. Otherwise the mean and the variance are
    averaged over the other factors, and their scatter about that average is one more message.
    """

    def __init__(self, number: int, group: Group, step: Slice) -> None:
        super().__init__(number, group, step)
        self.sizes = {source: _size(source) // self.copies for source in self.past + self.drawn}
        self.old, self.size = sum(self.sizes[x] for x in self.past), sum(self.sizes.values())
        self.axis = Axis(True, number, 1 + self.size)
        self.draws = [n for n in self.nodes if isinstance(n, Normal) and n.child in self.drawn]
        self.exact = [n for n in self.draws if is_linear(n) and set(n.sources) <= set(self.sizes)]
        self.inputs = [
            (node, place)
            for node in self.nodes
            for place, (_, x) in enumerate(node.arguments)
            if self.holds(x) and node not in self.draws
        ]
        self.sites = [(node, at) for node, at in self.inputs if node.arguments[at].kind != "square"]
        self.is_conjugate = not self.sites

    def carried_over(self, state: Array | None) -> dict[Any, Expansion]:
        """The past variables, which do not load on this step's noise."""
        if state is None:
            return {}
        return self._split(jnp.pad(state, [(0, 0), (0, self.size - self.old), (0, 0)]), self.past)

    def draw(self, node: Normal, values: Values, first: Any) -> tuple[Expansion, Array, list]:
        """The variable that `node` draws, the log volume that it adds, and any message.

        In the first turn it has its predictive variance. From a narrower start, uncertain
        coefficients would pull it to zero, and the data be called noise. Where no data bear on it,
        the coefficients count as known, or a long gap would make its variance overflow.
        """
        assert node.child is not None
        unit = self._split(jnp.broadcast_to(jnp.eye(1 + self.size)[:, 1:], self._shape))[node.child]
        mean = node.mean.evaluate(values).padded([self.axis])
        parts = 2 if jnp.iscomplexobj(mean.value) else 1
        if node in self.exact:
            variance = node.variance.known.at_zero / parts
            noise = mapped(jnp.multiply, Expansion(variance * inverse_sqrt(variance)), unit)
            return added(jnp.add, mean, noise), jnp.zeros(self.copies), []

        predictive, switches = first | ~jnp.asarray(node.seen), mean.switch_axes
        weights = node.error_precision(values, switches, predictive)
        precision, centre = weights.summed(switches).value, mean.at_means(but=self.axis)
        if switches:
            centre = mapped(lambda x, w: x * (w / precision), centre, weights).summed(switches)
        messages, variance = [], 1 / precision
        if len(mean.axes) > 1:
            scatter = added(jnp.subtract, mean, centre)
            widening = mapped(jnp.multiply, weights, scatter.mean_square()).summed(switches).value
            variance *= 1 + jnp.where(first & jnp.asarray(node.seen), widening / parts, 0)
            weights = mapped(jnp.where, Expansion(predictive), Expansion(0.0), weights)
            messages = [self._message_about(scatter, None, weights, skip=0 if switches else 1)]
        volume = jnp.where(node.seen, -(LOG_2PI + jnp.log(variance)) * parts / 2, 0)
        value = added(jnp.add, centre, mapped(jnp.multiply, Expansion(jnp.sqrt(variance)), unit))
        return value, volume.reshape(self.copies, -1).sum(1), messages

    def predict(self, state: Array | None, values: Values) -> GaussianBelief:
        form, volume, _, _ = self._prior(state, values, True)
        noise = jnp.broadcast_to(jnp.eye(1 + self.size)[:, 1:], self._shape)
        shapes = [self._site_shape(node.arguments[at].variable, values) for node, at in self.sites]
        return GaussianBelief(form, noise, volume, [Site(*[jnp.zeros(x)] * 2) for x in shapes])

    def values(self, belief: GaussianBelief) -> dict[Any, Expansion]:
        return self._split(belief.form)

    def update(
        self, state: Array | None, belief: GaussianBelief, values: Values, first: Any, rate: Any
    ) -> GaussianBelief:
        form, volume, messages, before = self._prior(state, values, first)
        sites: list[Site] = []
        for node, place in self.inputs:
            x = node.arguments[place].variable.evaluate(before)
            if (node, place) in self.sites:
                old, shape = belief.sites[len(sites)], x.value.shape[len(x.axes) :]
                share = jnp.broadcast_to(leading(jnp.asarray(rate), shape), old.precision.shape)
                new = node.site(place, values, old)
                sites.append(Site(*(a + share * (b - a) for a, b in zip(old, new, strict=True))))
                information, precision = (Expansion(part, x.switch_axes) for part in sites[-1])
                messages.append(self._message_about(x, information, precision))
            else:
                assert isinstance(node, Normal)
                weights = node.error_precision(values, x.switch_axes, first)
                weights = mapped(jnp.where, Expansion(node.seen), weights, Expansion(0.0))
                messages.append(self._message_about(x, None, weights))
        if not messages:
            return self.predict(state, values)
        rows, linear, square = (jnp.concatenate(x, -1) for x in zip(*messages, strict=True))
        change, log_precision = jax.vmap(condition)(rows, linear if sites else None, square)
        form = jax.vmap(product)(change, form)
        return GaussianBelief(form, change[:, :, 1:], volume + log_precision / 2, sites)

    def divergence(self, state: Array | None, belief: GaussianBelief) -> Divergence:
        """For each copy. The noise of a node that is not exact is scored by that node's energy."""
        squares = (belief.noise**2).sum(1)
        own, start = belief.log_volume, self.old
        for node, source in zip(self.draws, self.drawn, strict=True):
            part, start = squares[:, start : start + self.sizes[source]], start + self.sizes[source]
            if node not in self.exact:
                seen = jnp.broadcast_to(node.seen, node.shape).reshape(self.copies, -1)[:, :1]
                part = jnp.where(seen, 0, part)
            own += (part - 1).sum(1) / 2
        return own, (squares[:, : self.old] - 1).sum(1) / 2

    def advance(self, belief: GaussianBelief, *, for_smoothing: bool = False) -> tuple[Any, Any]:
        """For smoothing, the belief's noise is turned too, so that the next state's comes first."""
        if not self.carried:
            return None, belief
        values = self.values(belief)
        form = self._joined([x.evaluate(values).padded([self.axis]) for x in self.carried])
        if not for_smoothing:
            return _concentrated(form)[0], belief
        state, form, noise = _concentrated(form, belief.form, belief.noise)
        return state, belief._replace(form=form, noise=noise)

    def for_filtering(self, state: Array | None) -> tuple[Factor, Any]:
        """If every draw is exact, they are made once, and what nothing else uses is forgotten."""
        nodes = [node for node in self.step.nodes if node not in self.draws]
        users: list[Node | Variable] = [*nodes, *self.step.returned.values()]
        used = [x for x in self.sizes if any(x in user.sources for user in users)]
        if self.exact != self.draws or not 0 < len(used) < len(self.sizes):
            return self, state
        values = self._prior(state, {}, False)[3]
        step = self.step._replace(
            past={str(i): x for i, x in enumerate(used)}, sources=[], nodes=nodes
        )
        state = _concentrated(self._joined([values[x] for x in used]))[0]
        return GaussianFactor(self.number, self.group, step), state

    def last_word(self, state: Array | None) -> Array | None:
        return (
            None if state is None else jnp.broadcast_to(jnp.eye(1 + self.old)[:, 1:], state.shape)
        )

    def smooth(self, later: Array | None, belief: GaussianBelief) -> tuple[Any, Any]:
        """`later` is the form of the next state's noise, given all the data."""
        if later is None:
            return None, belief

        def given_all(later: Array, form: Array) -> Array:
            moved = product(later, form[1 : 1 + self.old])
            return jnp.concatenate([form[:1] + moved[:1], moved[1:], form[1 + self.old :]])

        form, noise = (jax.vmap(given_all)(later, x) for x in (belief.form, belief.noise))
        return _concentrated(noise[:, :, : self.old])[0], belief._replace(form=form, noise=noise)

    @property
    def _shape(self) -> tuple[int, int, int]:
        return self.copies, 1 + self.size, self.size

    def _prior(
        self, state: Array | None, values: Values, first: Any
    ) -> tuple[Array, Array, list, Values]:
        values = {**values, **self.carried_over(state)}
        volume = jnp.zeros(self.copies)
        messages: list[_Message] = []
        for node in self.draws:
            values[node.child], more, scatter = self.draw(node, values, first)
            volume, messages = volume + more, messages + scatter
        return self._joined([values[source] for source in self.sizes]), volume, messages, values

    def _message_about(
        self, x: Expansion, information: Expansion | None, precision: Expansion, skip: int = 0
    ) -> _Message:
        """The message exp(information x - precision |x|² / 2), averaged over the other factors.

        Their every noise and state gives one message to this factor. The first `skip` are empty.
        """
        others = [axis for axis in x.axes if axis != self.axis]
        shape = [*(axis.size for axis in others), *x.value.shape[len(x.axes) :]]
        parts = 2 if jnp.iscomplexobj(x.value) else 1

        def each(weight: Array) -> Array:
            rows = jnp.broadcast_to(weight, shape).reshape(-1, *shape[len(others) :])[skip:]
            return jnp.tile(flatten(rows, 1, self.copies), (1, 1, parts)).reshape(self.copies, -1)

        noises = [place for place, axis in enumerate(others) if axis.is_noise]
        precisions = each(jnp.expand_dims(precision.value, noises))
        rows = jnp.moveaxis(x.value, x.axes.index(self.axis), len(others))
        rows = flatten(rows.reshape(-1, *rows.shape[len(others) :])[skip:], 2, self.copies)
        rows = rows.swapaxes(1, 2).reshape(self.copies, self.axis.size, -1)
        if information is None:
            return _Message(rows, jnp.zeros_like(precisions), precisions)
        return _Message(rows, each(information.padded(others).value), precisions)

    def _site_shape(self, x: Variable, values: Values) -> tuple[int, ...]:
        return (*(axis.size for axis in x.evaluate(values).switch_axes), *x.shape)

    def _split(self, form: Array, sources: list[Source] | None = None) -> dict[Any, Expansion]:
        found, start = {}, 0
        for source in sources or self.sizes:
            part, start = form[:, :, start : start + self.sizes[source]], start + self.sizes[source]
            found[source] = Expansion(unflatten(part, source.at_zero), (self.axis,))
        return found

    def _joined(self, values: list[Expansion]) -> Array:
        return jnp.concatenate([flatten(x.value, 1, self.copies) for x in values], 2)


def factor_of(number: int, group: Group, step: Slice) -> Factor:
    """The factor that holds a group of variables."""
    if group.kind == "normal":
        return GaussianFactor(number, group, step)
    return (GammaFactor if group.kind == "gamma" else SwitchFactor)(number, group, step)


@jax.jit
def _moments(belief: Gamma) -> Moments:
    return Moments(belief.mean, belief.mean_log)


def _concentrated(form: Array, *others: Array) -> list[Array]:
    """A form with as many noises as values, and `others` in the noise that it was turned to."""
    count = form.shape[2]
    turned = jax.vmap(lambda x: concentrate(x, count))(jnp.concatenate([form, *others], 2))
    form, *rest = jnp.split(turned, np.cumsum([x.shape[2] for x in (form, *others)])[:-1], 2)
    spare = max(1 + count - form.shape[1], 0)
    return [jnp.pad(form, [(0, 0), (0, spare), (0, 0)])[:, : 1 + count], *rest]


def _size(x: Variable) -> int:
    """Its number of real elements."""
    return x.at_zero.size * (2 if jnp.iscomplexobj(x.at_zero) else 1)
