"""The random variables of a model, and the arithmetic that can be done on them."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxhear.core.numerics import quotient
from jaxhear.graph.expansions import Expansion, added, mapped

LINEAR_ONLY = (
    "A variable takes sums, products, matrices and indexing, and `g.exp` of it can be a variance. "
    "For any other function of it, write the term of the log density with `g.factor`."
)
_WRITTEN_OUT = 12
"""A product over no more terms than this is faster as a sum, which a fused loop can hold."""


class GraphError(ValueError):
    """A model that cannot be handled. The message names the variable and the remedy."""


def _reflected(self: Any, ufunc: np.ufunc, _: str, *inputs: Any, **__: Any) -> Any:
    """`array * variable` and its like arrive here from NumPy, which would loop over the array."""
    names = {
        "add": "add",
        "subtract": "sub",
        "multiply": "mul",
        "divide": "truediv",
        "matmul": "matmul",
    }
    if ufunc.__name__ not in names:
        self._refuse()
    side, other = ("", inputs[1]) if inputs[0] is self else ("r", inputs[0])
    return getattr(self, f"__{side}{names[ufunc.__name__]}__")(other)


class Variable:
    """A random variable, or an expression that is linear in each of several.

    It takes `+`, `-`, `*`, `@`, division by a known value and indexing, with NumPy's broadcasting.
    """

    __array_ufunc__ = _reflected

    def __init__(
        self,
        evaluate: Callable[[Mapping[Any, Expansion]], Expansion],
        at_zero: Array,
        sources: tuple["Source", ...] = (),
        products: frozenset[tuple["Source", "Source"]] = frozenset(),
        mixed: frozenset["Source"] = frozenset(),
    ) -> None:
        self.evaluate = evaluate  # from the value of each source
        self.at_zero = at_zero  # with each source at zero: it has the shape, and any NaN
        self.sources = sources
        self.products = products  # the pairs of Gaussian sources that it multiplies
        self.mixed = mixed  # the sources whose first axis is not its own first axis

    @property
    def shape(self) -> tuple[int, ...]:
        return self.at_zero.shape

    @property
    def ndim(self) -> int:
        return self.at_zero.ndim

    @property
    def real(self) -> "Variable":
        """The real part."""
        return elementwise(mapped, jnp.real, self)

    @property
    def imag(self) -> "Variable":
        """The imaginary part."""
        return elementwise(mapped, jnp.imag, self)

    def conj(self) -> "Variable":
        """The complex conjugate."""
        return elementwise(mapped, jnp.conj, self)

    def sum(self, axis: int | None = None) -> "Variable":
        """The sum along an axis, or of all elements."""
        aligned = axis is not None and axis not in (0, -self.ndim)
        return derived(mapped, lambda x: x.sum(axis), [self], [aligned])

    def reshape(self, *shape: Any) -> "Variable":
        """The same elements in another shape."""
        return derived(mapped, lambda x: x.reshape(*shape), [self], [True])

    def __getitem__(self, index: Any) -> "Variable":
        parts = index if isinstance(index, tuple) else (index,)
        if any(isinstance(part, Variable) for part in parts):
            raise GraphError(
                f"{self} cannot be indexed by a variable. Use `g.choose` for a switch."
            )
        if any(isinstance(part, int) for part in parts) and not _has_tracer(parts):
            np.broadcast_to(0, self.shape)[index]  # JAX would clip an index that is out of range.
        return derived(mapped, lambda x: x[index], [self], [_keeps_first_axis(parts, self.ndim)])

    def __len__(self) -> int:
        return len(self.at_zero)

    def __iter__(self) -> Iterator["Variable"]:
        return (self[index] for index in range(len(self)))

    def __neg__(self) -> "Variable":
        return elementwise(mapped, jnp.negative, self)

    def __add__(self, other: Any) -> "Variable":
        return elementwise(added, jnp.add, self, other)

    def __sub__(self, other: Any) -> "Variable":
        return elementwise(added, jnp.subtract, self, other)

    def __rsub__(self, other: Any) -> "Variable":
        return elementwise(added, jnp.subtract, other, self)

    def __mul__(self, other: Any) -> Any:
        if isinstance(other, Scale):
            return other * self
        return elementwise(mapped, jnp.multiply, self, other)

    def __truediv__(self, other: Any) -> Any:
        return self * reciprocal(other)

    def __rtruediv__(self, other: Any) -> Any:
        return reciprocal(self) * other

    def __matmul__(self, other: Any) -> "Variable":
        return _matrix_product(self, as_variable(other))

    def __rmatmul__(self, other: Any) -> "Variable":
        return _matrix_product(as_variable(other), self)

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise GraphError(f"{self} is random, so that cannot be computed from it. {LINEAR_ONLY}")

    __radd__, __rmul__ = __add__, __mul__
    __pow__ = __rpow__ = __abs__ = __bool__ = __float__ = __array__ = _refuse
    __lt__ = __le__ = __gt__ = __ge__ = _refuse

    def __repr__(self) -> str:
        return listed(self.sources)

    def of_kind(self, kind: str) -> list["Source"]:
        """Those of its sources that are "normal", "gamma" or "switch"."""
        return [source for source in self.sources if source.kind == kind]


class Source(Variable):
    """A variable that was drawn from a distribution, or that came from the step before."""

    def __init__(self, kind: str, name: str, like: Array, states: int = 0) -> None:
        zero = jnp.zeros(like.shape, like.dtype)
        super().__init__(lambda values: values[self], zero, (self,))
        self.kind, self.name, self.states = kind, name, states

    @functools.cached_property
    def scale(self) -> "Scale":
        """A Gamma variable, as a model sees it."""
        return Scale(as_variable(1.0), self, 1)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Scale:
    """A random variance or precision: known * gamma ** power * exp(log), with either or both.

    It takes indexing, and products and quotients with known values and with other scales.
    """

    known: Variable
    gamma: Variable | None = None
    power: int = 0
    log: Variable | None = None

    __array_ufunc__ = _reflected

    @property
    def parts(self) -> list[Variable]:
        return [part for part in (self.known, self.gamma, self.log) if part is not None]

    @property
    def shape(self) -> tuple[int, ...]:
        return jnp.broadcast_shapes(*(part.shape for part in self.parts))

    def map(self, function: Callable[[Variable], Variable]) -> "Scale":
        """With a selection or a rearrangement made of each part."""
        known, gamma, log = (
            None if part is None else function(broadcast(part, self.shape))
            for part in (self.known, self.gamma, self.log)
        )
        return Scale(as_variable(known), gamma, self.power, log)

    def __getitem__(self, index: Any) -> "Scale":
        return self.map(lambda part: part[index])

    def __mul__(self, other: Any) -> "Scale":
        other = as_scale(other)
        if self.gamma is not None and other.gamma is not None:
            raise GraphError(f"{self} and {other} cannot multiply. Write one of them by `g.exp`.")
        logs = [log for log in (self.log, other.log) if log is not None]
        gamma = other.gamma if self.gamma is None else self.gamma
        log = sum(logs[1:], logs[0]) if logs else None
        return Scale(self.known * other.known, gamma, self.power + other.power, log)

    def __truediv__(self, other: Any) -> "Scale":
        return self * reciprocal(other)

    def __rtruediv__(self, other: Any) -> "Scale":
        return reciprocal(self) * other

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise GraphError(
            f"{self} can only be a variance or a precision, times known values. "
            "For a sum of two variances, add two normal variables."
        )

    __rmul__ = __mul__
    __add__ = __radd__ = __sub__ = __rsub__ = __neg__ = __pow__ = __array__ = _refuse
    __matmul__ = __rmatmul__ = __bool__ = _refuse

    def __repr__(self) -> str:
        exponential = [] if self.log is None else [f"the exponential of {self.log}"]
        return " and ".join(exponential + [f"the Gamma {self.gamma}"] * (self.gamma is not None))


def listed(sources: Sequence[Source]) -> str:
    """Their names, for a message."""
    return " and ".join(dict.fromkeys(f"`{x.name}`" for x in sources)) or "a known value"


def as_variable(x: Any) -> Variable:
    """`x`, with a known value wrapped."""
    if isinstance(x, Scale):
        x._refuse()
    if isinstance(x, Variable):
        return x
    with jax.numpy_dtype_promotion("standard"):
        value = jnp.asarray(x)
    value = jnp.asarray(value, complex if jnp.iscomplexobj(value) else float)
    return Variable(lambda _: Expansion(value), value)


def as_scale(x: Any) -> Scale:
    """`x` as a variance or a precision."""
    if isinstance(x, Scale):
        return x
    if (known := as_variable(x)).of_kind("normal"):
        raise GraphError(
            f"{known} is Gaussian, and so can be negative: it can be no variance or precision, nor "
            "multiply one. Use `g.exp` of it, or a `g.gamma`."
        )
    return Scale(known)


def reciprocal(x: Any) -> Any:
    """1 / x of a known value or a scale. Zero counts as tiny, so that a mask can still hide it."""
    if isinstance(x, Scale):
        return Scale(reciprocal(x.known), x.gamma, -x.power, None if x.log is None else -x.log)
    if (x := as_variable(x)).of_kind("normal"):
        x._refuse()
    tiny = float(jnp.finfo(x.at_zero.dtype).tiny) ** 0.75
    divide = jnp.divide if jnp.iscomplexobj(x.at_zero) else quotient
    return elementwise(mapped, lambda x: divide(1.0, jnp.where(x == 0, tiny, x)), x)


def derived(
    how: Callable[..., Expansion],
    function: Callable[..., Array],
    operands: Sequence[Variable],
    aligned: Sequence[bool],
) -> Variable:
    """`function` of some variables.

    Args:
        how: `added` if it is linear in all of them together, or `mapped` if it is in each.
        function: Of arrays.
        operands: Its arguments.
        aligned: For each, whether its first axis stays the first, with no element moved along it.
    """
    at_zero = mapped(function, *(Expansion(x.at_zero) for x in operands)).value
    products = {pair for x in operands for pair in x.products}
    if how is mapped and len(operands) == 2:
        left, right = (x.of_kind("normal") for x in operands)
        products |= set(itertools.product(left, right))
    mixed = {
        source
        for x, stays in zip(operands, aligned, strict=True)
        for source in (x.mixed if stays and x.shape[:1] == at_zero.shape[:1] else x.sources)
    }
    return Variable(
        lambda values: how(function, *(x.evaluate(values) for x in operands)),
        at_zero,
        tuple(dict.fromkeys(source for x in operands for source in x.sources)),
        frozenset(products),
        frozenset(mixed),
    )


def elementwise(
    how: Callable[..., Expansion], function: Callable[..., Array], *xs: Any
) -> Variable:
    """As `derived`, for a function that broadcasts its operands."""
    operands = [as_variable(x) for x in xs]
    ndim = max(x.ndim for x in operands)
    return derived(how, function, operands, [x.ndim == ndim for x in operands])


def broadcast(x: Variable, shape: tuple[int, ...]) -> Variable:
    """`x` repeated to fill `shape`."""
    if x.shape == shape:
        return x
    return derived(mapped, lambda x: jnp.broadcast_to(x, shape), [x], [x.ndim == len(shape)])


def concatenate(parts: Sequence[Variable]) -> Variable:
    """The parts side by side along their last axis, broadcast along the others."""
    lead = jnp.broadcast_shapes(*(part.shape[:-1] for part in parts))
    parts = [broadcast(part, (*lead, *(part.shape[-1:] or (1,)))) for part in parts]
    return derived(added, lambda *xs: jnp.concatenate(xs, -1), parts, [bool(lead)] * len(parts))


def _matrix_product(left: Variable, right: Variable) -> Variable:
    def multiply(a: Array, b: Array) -> Array:
        if a.shape[-1] > _WRITTEN_OUT or b.ndim > 2:
            return jnp.matmul(a, b, precision="highest")
        return (a * b).sum(-1) if b.ndim == 1 else (a[..., None] * b).sum(-2)

    if 0 in (left.ndim, right.ndim) or left.shape[-1] != right.shape[-min(right.ndim, 2)]:
        raise ValueError(
            f"`@` cannot join {left} of shape {left.shape} to {right} of {right.shape}."
        )
    aligned = [left.ndim >= max(2, right.ndim), right.ndim >= max(3, left.ndim)]
    return derived(mapped, multiply, [left, right], aligned)


def _keeps_first_axis(index: tuple, ndim: int) -> bool:
    if not index or not all(x is None or x is ... or isinstance(x, int | slice) for x in index):
        return False
    if index[0] is ...:
        return sum(part is not None for part in index[1:]) < ndim
    return index[0] == slice(None)


def _has_tracer(index: tuple) -> bool:
    return any(isinstance(part, jax.core.Tracer) for part in index)
