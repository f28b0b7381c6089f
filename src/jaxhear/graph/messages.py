"""Variational message passing, in one step of a filter and over a whole series."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact, PyTree

from jaxhear.core.loops import inner_loop, iterate, outer_loop
from jaxhear.graph.expansions import Expansion, added
from jaxhear.graph.factorisation import Slice, factorise, record_prior, record_transition
from jaxhear.graph.factors import FACTORS, Factor, GaussianFactor
from jaxhear.graph.nodes import Node, Normal, Values, expectation, leading
from jaxhear.graph.variables import Variable

_MOST_HALVINGS = 16


class State(NamedTuple):
    """What a filter carries from step to step.

    Attributes:
        factors: The belief of each factor of the posterior.
        known: The variables that are not random, by name.
    """

    factors: list[Any]
    known: dict[str, Array]


class Belief(NamedTuple):
    """The posterior of each element of a variable.

    Attributes:
        mean: For a switch, the probability of each state, along a last axis.
        variance: For a switch, that of being in each state or not.
    """

    mean: Inexact[Array, "..."]
    variance: Float[Array, "..."]


class Posterior:
    """The factorised posterior of one slice of a model. `beliefs` holds one for each factor."""

    def __init__(self, step: Slice, factors: list[Factor]) -> None:
        self.step, self.factors = step, factors
        exact = [node for f in factors if isinstance(f, GaussianFactor) for node in f.exact]
        nodes = [
            node for node in step.nodes if any(node in f.nodes for f in factors) or not node.sources
        ]
        self.scored = [node for node in nodes if node not in exact]
        is_coupled = any(sum(node in f.nodes for f in factors) > 1 for node in nodes)
        self.is_exact = not is_coupled and all(factor.is_conjugate for factor in factors)

    def for_filtering(self, states: list) -> tuple["Posterior", list]:
        """See `Factor.for_filtering`."""
        pairs = [f.for_filtering(state) for f, state in zip(self.factors, states, strict=True)]
        return Posterior(self.step, [factor for factor, _ in pairs]), [state for _, state in pairs]

    def predict(self, states: list) -> list:
        """The beliefs before the data, for which the variables are drawn in the model's order."""
        values: dict[Any, Expansion] = {}
        for factor, state in zip(self.factors, states, strict=True):
            if isinstance(factor, GaussianFactor):
                values |= factor.carried_over(state)
            else:
                values |= factor.values(factor.predict(state, values))
        for node in self.step.nodes:
            for factor in self.factors:
                if isinstance(factor, GaussianFactor) and node in factor.draws:
                    assert isinstance(node, Normal)
                    values[node.child] = factor.draw(node, values, True)[0]
        return [f.predict(state, values) for f, state in zip(self.factors, states, strict=True)]

    def filter(self, states: list, iterations: int) -> tuple[list, list]:
        """The next states and this step's beliefs, after each factor has had that many turns."""

        def turn(count: Any, beliefs: list) -> list:
            for k, (factor, state) in enumerate(zip(self.factors, states, strict=True)):
                attempt = functools.partial(self.update, k, state, first=count == 0)
                beliefs = _improved(
                    factor, beliefs, attempt, functools.partial(self.cost, k, state), 1.0
                )
            return beliefs

        beliefs = self.predict(states)
        beliefs = turn(1, beliefs) if self.is_exact else iterate(turn, beliefs, iterations)
        return [
            f.advance(belief)[0] for f, belief in zip(self.factors, beliefs, strict=True)
        ], beliefs

    def values(self, beliefs: list) -> Values:
        """Every variable under these beliefs."""
        pairs = zip(self.factors, beliefs, strict=True)
        return {key: x for factor, belief in pairs for key, x in factor.values(belief).items()}

    def update(self, number: int, state: Any, beliefs: list, first: Any, rate: Any) -> Any:
        """One factor's next belief. See `Factor.update`."""
        return self.factors[number].update(
            state, beliefs[number], self.values(beliefs), first, rate
        )

    def free_energy(self, states: list, beliefs: list, takes_over: Any = True) -> Float[Array, ""]:
        """This slice's share. In a series, only the first `takes_over` from the states."""
        values, total = self.values(beliefs), jnp.zeros(())
        for factor, state, belief in zip(self.factors, states, beliefs, strict=True):
            own, past = factor.divergence(state, belief)
            total += (own + jnp.where(takes_over, past, 0)).sum()
        return sum((node.energy(values).sum() for node in self.scored), total)

    def cost(self, number: int, state: Any, beliefs: list, takes_over: Any = True) -> Array:
        """The part of the free energy that depends on a Gaussian factor, for each of its copies."""
        factor, values = self.factors[number], self.values(beliefs)
        own, past = factor.divergence(state, beliefs[number])
        energies = (node.energy(values) for node in factor.nodes if node in self.scored)
        by_copy = (energy.reshape(factor.copies, -1).sum(1) for energy in energies)
        return sum(by_copy, own + jnp.where(takes_over, past, 0))

    def report(self, beliefs: list) -> dict[str, Belief]:
        """The marginals of what the model returned."""
        values = self.values(beliefs)
        return {name: self._marginal(x, values, beliefs) for name, x in self.step.returned.items()}

    def _marginal(self, x: Variable, values: Values, beliefs: list) -> Belief:
        for factor, belief in zip(self.factors, beliefs, strict=True):
            if x in factor.past + factor.drawn and x.of_kind("gamma"):
                return Belief(belief.mean, belief.mean / belief.rate)
            if x in factor.past + factor.drawn and x.of_kind("switch"):
                chances = jnp.moveaxis(values[values[x].axes[0]].value, 0, -1)
                return Belief(chances, chances * (1 - chances))
        value = x.evaluate(values)
        mean = expectation(value.at_means(), values)
        return Belief(
            mean, expectation(added(jnp.subtract, value, Expansion(mean)).mean_square(), values)
        )


def first_state(model: Any, x: PyTree) -> State:
    """The model's prior, in the factors that its transition on data like `x` calls for."""
    prior = record_prior(model)
    groups = factorise(prior, record_transition(model, prior, prior.known, x))
    factors = [
        FACTORS[each.kind](number, each, prior) for number, each in enumerate(groups) if each.names
    ]
    beliefs = Posterior(prior, factors).predict([None] * len(factors))
    states = {f.number: f.advance(belief)[0] for f, belief in zip(factors, beliefs, strict=True)}
    return State([states.get(number) for number in range(len(groups))], prior.known)


def posterior_at(
    model: Any, known: dict, x: PyTree, smoothing: bool = False
) -> tuple[Posterior, dict]:
    """The posterior of one step, and the next known variables.

    The step is recorded twice. Once it gets zero for each NaN, which keeps every gradient finite.
    Once it gets the NaNs, to see which nodes they reach.
    """

    def recorded(fill: float) -> tuple[Slice, Slice]:
        def filled(x: Array) -> Array:
            x = jnp.asarray(x)
            return jnp.where(jnp.isfinite(x), x, fill) if eqx.is_inexact_array(x) else x

        prior = record_prior(model)
        return prior, record_transition(model, prior, *jax.tree.map(filled, (known, x)))

    (prior, step), (_, marked) = recorded(0.0), recorded(jnp.nan)
    factors = [FACTORS[g.kind](number, g, step) for number, g in enumerate(factorise(prior, step))]
    for node, twin in zip(step.nodes, marked.nodes, strict=True):
        _check_data(node)
        finite = (jnp.broadcast_to(jnp.isfinite(x.at_zero), node.shape) for _, x in twin.arguments)
        node.seen = functools.reduce(jnp.logical_and, finite)
    _leave_out_uninformed(step.nodes, factors, smoothing)
    after = {
        name: jnp.where(jnp.isnan(marked.known[name]), jnp.nan, step.known[name]) for name in known
    }
    return Posterior(step, factors), after


def smooth(model: Any, xs: PyTree, iterations: int) -> tuple[dict[str, Belief], Array]:
    """The marginals given all of `xs`, and the free energy after each sweep over the factors.

    It starts from the filter's beliefs. A sweep replaces each factor's whole chain in turn.
    """
    example = jax.tree.map(lambda x: x[0], xs)
    start = first_state(model, example)

    def filtered(state: State, x: PyTree) -> tuple[State, tuple]:
        q, known = posterior_at(model, state.known, x)
        states, beliefs = q.filter(state.factors, model.iterations)
        return State(states, known), (state.known, beliefs)

    known, beliefs = inner_loop(filtered, start, xs)[1]
    steps = known, xs
    is_first = jnp.arange(len(jax.tree.leaves(xs)[0])) == 0

    def at(step: tuple) -> Posterior:
        return posterior_at(model, *step, smoothing=True)[0]

    def chain(k: int, beliefs: list, rate: Any) -> Any:
        def forward(state: Any, inputs: tuple) -> tuple[Any, Any]:
            q = at(inputs[0])
            return q.factors[k].advance(
                q.update(k, state, inputs[1], False, rate), for_smoothing=True
            )

        last, own = inner_loop(forward, start.factors[k], (steps, beliefs))
        return _reversed(
            inner_loop(
                typical.factors[k].smooth, typical.factors[k].last_word(last), _reversed(own)
            )[1]
        )

    def total(term: Callable[..., Array], beliefs: list) -> Array:
        def each(_: None, inputs: tuple) -> tuple[None, Array]:
            return None, term(at(inputs[0]), *inputs[1:])

        return inner_loop(each, None, (steps, beliefs, is_first))[1].sum(0)

    def sweep(beliefs: list, count: Array) -> tuple[list, Array]:
        for k, factor in enumerate(typical.factors):
            cost = functools.partial(
                total, lambda q, *rest, k=k: q.cost(k, start.factors[k], *rest)
            )
            # The filter's beliefs form no chain, so the first sweep makes one from its messages.
            rate = jnp.where(count == 0, 0.0, 1.0)
            beliefs = _improved(factor, beliefs, functools.partial(chain, k), cost, rate)
        return beliefs, total(lambda q, *rest: q.free_energy(start.factors, *rest), beliefs)

    typical = at((start.known, example))
    sweeps = 1 if typical.is_exact else iterations
    beliefs, history = outer_loop(sweep, beliefs, jnp.arange(sweeps))
    marginals = jax.vmap(lambda step, beliefs: at(step).report(beliefs))(steps, beliefs)
    return marginals, jnp.broadcast_to(history, (iterations,))


def _improved(
    factor: Factor,
    beliefs: list,
    attempt: Callable[..., Any],
    cost: Callable[[list], Array],
    rate: Any,
) -> list:
    """The beliefs with this factor's replaced, by a step that does not raise the free energy.

    A conjugate factor goes straight to its best belief. Any other halves its `rate`, in each copy,
    until the `cost` does not rise. A rate of zero keeps its messages, and is always taken.
    """

    def after(rate: Any) -> list:
        return [
            *beliefs[: factor.number],
            attempt(beliefs, rate=rate),
            *beliefs[factor.number + 1 :],
        ]

    if factor.is_conjugate:
        return after(rate)
    before = jax.lax.stop_gradient(cost(beliefs))
    limit = before + 16 * jnp.finfo(before.dtype).eps * (1 + jnp.abs(before))
    tried, closure = jax.closure_convert(lambda rate: cost(after(rate)), before)
    closure = jax.lax.stop_gradient(closure)

    def halve(search: tuple[Array, Array]) -> tuple[Array, Array]:
        rate, _ = search
        rose = (rate > 0) & ~(tried(rate, *closure) <= limit)
        return jnp.where(rose, jnp.where(rate > 0.5**_MOST_HALVINGS, rate / 2, 0), rate), rose.any()

    search = jnp.full_like(before, rate), jnp.any(jnp.asarray(rate) > 0)
    return after(jax.lax.while_loop(lambda search: search[1], halve, search)[0])


def _leave_out_uninformed(nodes: list[Node], factors: list[Factor], smoothing: bool) -> None:
    """A draw on which no data bear is only predicted, for it would tell its parents falsehoods.

    In a smoother, the data of later steps bear on whatever is carried over.
    """
    informed = {f: jnp.full(f.copies, smoothing and bool(f.carried)) for f in factors}
    owners = {node: f for f in factors if isinstance(f, GaussianFactor) for node in f.draws}
    for node in sorted(nodes[::-1], key=lambda node: node in owners):
        if node in owners:
            node.seen = leading(informed[owners[node]], node.shape)
        for factor in (f for f in factors if node in f.nodes):
            informed[factor] |= jnp.reshape(node.seen, (factor.copies, -1)).any(1)


def _check_data(node: Node) -> None:
    if (
        isinstance(node, Normal)
        and node.child is None
        and jnp.size(node.observed) < jnp.zeros(node.shape).size
    ):
        raise ValueError(
            f"The observation of {node.mean} has the shape {node.shape} in each step, but the data "
            f"have {jnp.shape(node.observed)}. Time is the first axis."
        )


def _reversed(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda x: x[::-1], tree)
