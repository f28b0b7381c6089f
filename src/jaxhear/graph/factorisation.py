"""Which variables share a factor of the posterior, and why a model may have none that works.

Variables that multiply must be in different factors, and the past and the next value of a name
must be in one. Beyond that, variables that meet in a sum share a Gaussian wherever they can.
"""

import itertools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from jaxtyping import Array, PyTree

from jaxhear.graph.builder import Graph, Switching
from jaxhear.graph.nodes import Node, Normal
from jaxhear.graph.variables import (
    LINEAR_ONLY,
    GraphError,
    Scale,
    Source,
    Variable,
    as_variable,
    broadcast,
    listed,
)
from jaxhear.inference.gamma import Gamma


class Slice(NamedTuple):
    """A model's `prior`, or one `transition`, as it was recorded.

    Attributes:
        past: The variables from the step before, by name.
        sources, nodes, priors: What it drew and observed, in order.
        returned: What it passes on or reports, by name.
    """

    past: dict[str, Source]
    sources: list[Source]
    nodes: list[Node]
    priors: dict[Source, Gamma | Switching]
    returned: dict[str, Variable]

    @property
    def known(self) -> dict[str, Array]:
        """What it returned that is not random."""
        return {name: x.at_zero for name, x in self.returned.items() if not x.sources}


class Group(NamedTuple):
    """The variables of one factor of the posterior.

    Attributes:
        kind: "normal", "gamma" or "switch".
        sources: Of the prior and of the transition.
        names: Those that it carries from step to step.
        copies: The independent copies that lie along their first axis, or 1.
    """

    kind: str
    sources: list[Source]
    names: list[str]
    copies: int


def record_prior(model: Any) -> Slice:
    """The model's `prior`."""
    prior = _record(model.prior, {})
    for node in prior.nodes:
        if not (isinstance(node, Normal) and node.child is not None and is_linear(node)):
            raise GraphError(
                f"The prior of {listed(node.sources)} must be linear with known variances, and "
                "can observe nothing. Move that node to `transition`."
            )
    return prior


def record_transition(model: Any, prior: Slice, known: Mapping[str, Array], x: PyTree) -> Slice:
    """The model's `transition`, from the `known` part of the state and one step's data."""
    past = {
        name: Source(start.sources[0].kind, name, start.at_zero, start.sources[0].states)
        for name, start in prior.returned.items()
        if start.sources
    }
    offered = {name: x.scale if x.kind == "gamma" else x for name, x in past.items()}
    step = _record(lambda g: model.transition(g, offered | dict(known), x), past)
    for name, start in prior.returned.items():
        _check_carried(name, start, step)
    return step


def factorise(prior: Slice, step: Slice) -> list[Group]:
    """The factors of the posterior, in the order in which they are updated."""
    sources = [*prior.sources, *step.past.values(), *step.sources]
    members = {source: [source] for source in sources}
    apart = _kept_apart(step.nodes)

    def join(linked: list[Source], required_by: str = "") -> None:
        for first, other in itertools.product(linked[:1], linked):
            both = list(dict.fromkeys(members[first] + members[other]))
            clash = next(((a, b) for a, b in apart if a in both and b in both), None)
            if clash is None:
                members.update(dict.fromkeys(both, both))
            elif required_by:
                raise GraphError(
                    f"{listed(clash)} multiply, so they need separate factors, but the next value "
                    f"of `{required_by}` joins them. Draw that value with `g.normal`."
                )

    for name, source in step.past.items():
        join([source, *prior.returned[name].sources, *step.returned[name].sources], name)
    for node in prior.nodes:
        join(node.sources, node.sources[0].name)
    for source, drawn in step.priors.items():
        if isinstance(drawn, Switching) and drawn.given is not None:
            join([source, drawn.given])
    # A sum joins its plain terms first, and then of each product the factor that changes in time.
    sums = [x for node in step.nodes for _, x in node.arguments if x.of_kind("normal")]
    for x in sums:
        join([source for source in x.of_kind("normal") if not _multiplies(source, x)])
    for x in sums:
        last_first = x.of_kind("normal")[::-1]
        is_constant = {s: set(members[s]).isdisjoint(step.sources) for s in last_first}
        join(sorted(last_first, key=lambda s: (_multiplies(s, x), is_constant[s])))

    distinct = {id(each): sorted(each, key=sources.index) for each in members.values()}.values()
    groups = [_group(each, prior, step) for each in distinct if set(each) - set(prior.sources)]
    return sorted(groups, key=lambda group: _turn(group, step))


def is_linear(node: Normal) -> bool:
    """Whether it has a known variance, and a mean with no product and no switch."""
    error = node.arguments[0].variable
    return (
        not error.products and node.sources == error.of_kind("normal") and node.variance.log is None
    )


def _record(function: Callable[[Graph], Any], past: dict[str, Source]) -> Slice:
    g = Graph()
    try:
        returned = function(g)
    except TypeError as error:
        if __package__ not in str(error):  # JAX names the type of an argument that it cannot take.
            raise
        raise GraphError(
            f"JAX was handed {_culprit(error)}, which is random. {LINEAR_ONLY}"
        ) from error
    if not isinstance(returned, Mapping):
        raise GraphError(f"`prior` and `transition` return variables by name, not {returned!r}.")
    variables = {name: _returnable(name, x) for name, x in returned.items()}
    unnamed = set(g._sources)
    for name, x in sorted(variables.items(), key=lambda item: len(item[1].sources)):
        for source in unnamed.intersection(x.sources):
            source.name = name
        unnamed -= set(x.sources)
    return Slice(past, g._sources, g._nodes, g._priors, variables)


def _culprit(error: Exception) -> str:
    """The variable that the innermost call of a traceback holds."""
    found, trace = "a variable", error.__traceback__
    while trace := trace.tb_next if trace else None:
        for value in trace.tb_frame.f_locals.values():
            for x in value if isinstance(value, tuple) else (value,):
                found = repr(x) if isinstance(x, Variable | Scale) else found
    return found


def _returnable(name: str, x: Any) -> Variable:
    if not isinstance(x, Scale):
        return as_variable(x)
    if not (isinstance(x.gamma, Source) and x is x.gamma.scale):
        raise GraphError(f"`{name}` is made from {x}. Return the variable itself, as it was drawn.")
    return x.gamma


def _check_carried(name: str, start: Variable, step: Slice) -> None:
    if name not in step.returned:
        raise GraphError(
            f"`transition` does not return `{name}`. Return `past | {{...}}` to keep it."
        )
    new, kind = step.returned[name], start.sources[0].kind if start.sources else "known"
    if kind == "known" and new.sources:
        raise GraphError(
            f"`{name}` is known in the prior but random later. "
            "Give it the prior `g.normal(value, variance=0.0)`."
        )
    if kind == "gamma" and new is not step.past[name]:
        raise GraphError(
            f"The Gamma `{name}` is constant, so `transition` must return it as it came. "
            "For a precision that changes, use `g.exp` of a Gaussian."
        )
    if kind == "switch" and not (isinstance(new, Source) and new.states == start.sources[0].states):
        raise GraphError(f"The next `{name}` must be a switch with as many states: use `g.switch`.")
    for x in (start, new) * (kind == "normal"):
        if x.products or len(x.of_kind("normal")) < len(x.sources):
            raise GraphError(
                f"`{name}` holds a product or a choice of {x}, which is not Gaussian. "
                "Make that the mean of a `g.normal` with a small variance."
            )
    if (new.shape, new.at_zero.dtype) != (start.shape, start.at_zero.dtype):
        raise GraphError(
            f"`{name}` is {start.at_zero.dtype} of shape {start.shape} in the prior, but "
            f"{new.at_zero.dtype} of shape {new.shape} after `transition`. Make them alike. If the "
            "shape comes from the data, have the model's `example` return data of that shape."
        )


def _kept_apart(nodes: list[Node]) -> list[tuple[Source, Source]]:
    """The Gaussian variables that multiply, as the arguments of a node do."""
    pairs = []
    for node in nodes:
        variables = [x for _, x in node.arguments]
        pairs += [pair for x in variables for pair in x.products]
        for x, y in itertools.combinations(variables, 2):
            pairs += itertools.product(x.of_kind("normal"), y.of_kind("normal"))
    for a, b in pairs:
        if a is b:
            raise GraphError(
                f"`{a.name}` multiplies itself, or is in two arguments of one node. Draw the two "
                "as separate variables, or write that term of the log density with `g.factor`."
            )
    return pairs


def _multiplies(source: Source, x: Variable) -> bool:
    return any(source in pair for pair in x.products)


def _group(sources: list[Source], prior: Slice, step: Slice) -> Group:
    uses = [
        broadcast(x, node.shape) for node in prior.nodes + step.nodes for _, x in node.arguments
    ]
    uses += [*prior.returned.values(), *step.returned.values()]
    lengths = {source.shape[:1] for source in sources}
    has_copies = len(lengths) == 1 and not any(x.mixed.intersection(sources) for x in uses)
    copies = max(lengths.pop(), default=1) if has_copies else 1
    kind, names = sources[0].kind, [name for name, x in step.past.items() if x in sources]
    if kind == "gamma" and len(names) > 1:
        raise GraphError(f"`{names[0]}` and `{names[1]}` are one Gamma. Return it only once.")
    if kind == "switch":
        drawn = [source for source in step.sources if source in sources]
        if copies != max(sources[0].shape, default=1):
            raise GraphError(
                f"The copies of the switch `{sources[0].name}` must stay along the first axis of "
                "all that they choose. Index it, as in `s[:, None]`, and do not sum over them."
            )
        twice = any(len(set(node.sources) & set(sources)) > 1 for node in step.nodes)
        if twice or len(names) > 1 or len(drawn) > 1:
            raise GraphError(
                f"The switch `{sources[0].name}` can have one successor, and a node can use only "
                "one of the two. Make one switch whose states are the combinations."
            )
    return Group(kind, sources, names, copies)


def _turn(group: Group, step: Slice) -> tuple[int, ...]:
    """Gaussians go first, from the data upwards, and then the switches and the precisions."""
    errors = [node.arguments[0].variable.sources for node in step.nodes]
    latest = max((i for i, x in enumerate(errors) if set(x) & set(group.sources)), default=-1)
    newest = max((i for i, x in enumerate(step.sources) if x in group.sources), default=-1)
    return ("normal", "switch", "gamma").index(group.kind), -latest, -newest
