"""Variational message passing in one step of a model."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact, PyTree

from jaxhear.core.loops import iterate
from jaxhear.graph.expansions import Expansion, added
from jaxhear.graph.factorisation import Slice, factorise, record_prior, record_transition
from jaxhear.graph.factors import Factor, GaussianFactor, factor_of
from jaxhear.graph.nodes import Node, Normal, Values, expectation, leading
from jaxhear.graph.variables import Variable

_LEAST_RATE = 0.5**16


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
        self.gaussians = [factor for factor in factors if isinstance(factor, GaussianFactor)]
        exact = [node for factor in self.gaussians for node in factor.exact]
        self.scored = [node for node in step.nodes if node not in exact]
        is_coupled = any(sum(node in f.nodes for f in factors) > 1 for node in step.nodes)
        self.is_exact = not is_coupled and all(factor.is_conjugate for factor in factors)

    def for_filtering(self, states: list) -> tuple["Posterior", list]:
        """See `Factor.for_filtering`."""
        pairs = [f.for_filtering(state) for f, state in zip(self.factors, states, strict=True)]
        step = self.step._replace(nodes=self.scored)
        return Posterior(step, [factor for factor, _ in pairs]), [state for _, state in pairs]

    def values(self, beliefs: list) -> Values:
        """Every variable under these beliefs."""
        pairs = zip(self.factors, beliefs, strict=True)
        return {key: x for factor, belief in pairs for key, x in factor.values(belief).items()}

    def predict(self, states: list) -> list:
        """The beliefs before the data, for which the variables are drawn in the model's order."""
        values: dict[Any, Expansion] = {}
        for factor, state in zip(self.factors, states, strict=True):
            if isinstance(factor, GaussianFactor):
                values |= factor.carried_over(state)
            else:
                values |= factor.values(factor.predict(state, values))
        draws = {node.child: (f, node) for f in self.gaussians for node in f.draws}
        for factor, node in (draws[source] for source in self.step.sources if source in draws):
            values[node.child] = factor.draw(node, values, True)[0]
        return [f.predict(state, values) for f, state in zip(self.factors, states, strict=True)]

    def update(self, k: int, state: Any, first: Any, beliefs: list, rate: Any) -> Any:
        """The next belief of factor `k`. See `Factor.update`."""
        return self.factors[k].update(state, beliefs[k], self.values(beliefs), first, rate)

    def filter(self, states: list, iterations: int) -> tuple[list, list]:
        """The next states and this step's beliefs, after each factor has had that many turns."""

        def turn(count: Any, beliefs: list) -> list:
            for k, state in enumerate(states):
                attempt = functools.partial(self.update, k, state, count == 0)
                cost = functools.partial(self.cost, k, state)
                beliefs = improved(self.factors[k], beliefs, attempt, cost)
            return beliefs

        beliefs = self.predict(states)
        beliefs = turn(1, beliefs) if self.is_exact else iterate(turn, beliefs, iterations)
        after = [f.advance(belief)[0] for f, belief in zip(self.factors, beliefs, strict=True)]
        return after, beliefs

    def free_energy(self, states: list, beliefs: list, takes_over: Any = True) -> Float[Array, ""]:
        """This slice's share. In a series, only the first `takes_over` from the states."""
        values, total = self.values(beliefs), jnp.zeros(())
        for factor, state, belief in zip(self.factors, states, beliefs, strict=True):
            own, past = factor.divergence(state, belief)
            total += (own + jnp.where(takes_over, past, 0)).sum()
        return sum((node.energy(values).sum() for node in self.scored), total)

    def cost(self, k: int, state: Any, beliefs: list, takes_over: Any = True) -> Array:
        """The part of the free energy that depends on the Gaussian factor `k`, for each copy."""
        factor, values = self.factors[k], self.values(beliefs)
        own, past = factor.divergence(state, beliefs[k])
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
        scatter = added(jnp.subtract, value, Expansion(mean)).mean_square()
        return Belief(mean, expectation(scatter, values))


def first_state(model: Any, x: PyTree) -> State:
    """The model's prior, in the factors that its transition on data like `x` calls for."""
    prior = record_prior(model)
    groups = factorise(prior, record_transition(model, prior, prior.known, x))
    factors = [factor_of(k, group, prior) for k, group in enumerate(groups) if group.names]
    beliefs = Posterior(prior, factors).predict([None] * len(factors))
    states = {f.number: f.advance(belief)[0] for f, belief in zip(factors, beliefs, strict=True)}
    return State([states.get(k) for k in range(len(groups))], prior.known)


def posterior_at(
    model: Any, known: dict, x: PyTree, smoothing: bool = False
) -> tuple[Posterior, dict]:
    """The posterior of one step, and the next known variables.

    The step is recorded twice. Once it gets a tiny number for each NaN, which keeps every gradient
    finite, through a logarithm too. Once it gets the NaNs, to see which nodes they reach.
    """
    prior = record_prior(model)

    def recorded(fill: float) -> Slice:
        def filled(x: Array) -> Array:
            x = jnp.asarray(x)
            return jnp.where(jnp.isfinite(x), x, fill) if eqx.is_inexact_array(x) else x

        return record_transition(model, prior, *jax.tree.map(filled, (known, x)))

    step, marked = recorded(float(jnp.finfo(jnp.result_type(float)).eps) ** 2), recorded(jnp.nan)
    # Without a gap in the data, a NaN is the model's own fault, and must show.
    is_whole = jnp.array([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves((known, x))]).all()
    for node, twin in zip(step.nodes, marked.nodes, strict=True):
        _check_data(node)
        finite = (jnp.broadcast_to(jnp.isfinite(x.at_zero), node.shape) for _, x in twin.arguments)
        node.seen = is_whole | functools.reduce(jnp.logical_and, finite)
    q = Posterior(step, [factor_of(k, each, step) for k, each in enumerate(factorise(prior, step))])
    _leave_out_uninformed(q, smoothing)
    missing = {name: jnp.isnan(marked.known[name]) for name in known}
    return q, {name: jnp.where(missing[name], jnp.nan, step.known[name]) for name in known}


def improved(
    factor: Factor,
    beliefs: list,
    attempt: Callable[[list, Any], Any],
    cost: Callable[[list], Array],
    rate: Any = 1.0,
) -> list:
    """The beliefs with this factor's replaced, by a step that does not raise the free energy.

    A conjugate factor goes straight to its best belief. Any other halves its `rate`, in each copy,
    until the `cost` does not rise, and stays as it is if that fails. A rate of zero is not tested.
    """

    def replaced(belief: Any) -> list:
        return [belief if k == factor.number else other for k, other in enumerate(beliefs)]

    if factor.is_conjugate:
        return replaced(attempt(beliefs, rate))
    before = jax.lax.stop_gradient(cost(beliefs))
    limit = before + 16 * jnp.finfo(before.dtype).eps * (1 + jnp.abs(before))
    tried, closure = jax.closure_convert(lambda x: cost(replaced(attempt(beliefs, x))), before)

    def halve(search: tuple[Array, Array]) -> tuple[Array, Array]:
        rates = search[0]
        rose = (rates > 0) & ~(tried(rates, *jax.lax.stop_gradient(closure)) <= limit)
        return jnp.where(rose, jnp.where(rates > _LEAST_RATE, rates / 2, 0), rates), rose.any()

    start = jnp.full_like(before, rate)
    rates, _ = jax.lax.while_loop(lambda search: search[1], halve, (start, (start > 0).any()))
    stays = (start > 0) & (rates == 0)
    return replaced(beliefs[factor.number].where(stays, attempt(beliefs, rates)))


def _leave_out_uninformed(q: Posterior, smoothing: bool) -> None:
    """A draw on which no data bear is only predicted, for it would tell its parents falsehoods.

    In a smoother, the data of later steps bear on whatever is carried over.
    """
    informed = {f: jnp.full(f.copies, smoothing and bool(f.carried)) for f in q.factors}
    owners: dict[Node, Factor] = {node: f for f in q.gaussians for node in f.draws}
    for node in sorted(reversed(q.step.nodes), key=owners.__contains__):  # noqa: C414
        if node in owners:
            node.seen = leading(informed[owners[node]], node.shape)
        for factor in (f for f in q.factors if node in f.nodes):
            informed[factor] |= jnp.reshape(node.seen, (factor.copies, -1)).any(1)


def _check_data(node: Node) -> None:
    """One number of the data cannot count as several observations."""
    if not isinstance(node, Normal) or node.child is not None:
        return
    if math.prod(shape := jnp.asarray(node.observed).shape) < math.prod(node.shape):
        raise ValueError(
            f"The observation of {node.mean} has the shape {node.shape} in each step, but the data "
            f"have {shape}. Time is the first axis."
        )
