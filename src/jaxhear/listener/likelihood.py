"""Summing the likelihoods of many observations in a program that does not depend on how many."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Int, PyTree

from jaxhear.core.module import is_traced
from jaxhear.listener.observations import Observations

_PAGE = 16
_LEAST_ROOM = 4096


class Pages(NamedTuple):
    """Observations of one kind, in pages of equally many rows with room to spare.

    Attributes:
        rows: Every array has the leading axes (page, row).
        present: False where a row is missing or spare.
        used: The number of pages to read. A plain int if it is fixed when the fit is compiled.
    """

    rows: Observations
    present: Bool[ArrayLike, "pages rows"]
    used: Int[np.ndarray | Array, ""] | int

    def total(self, function: Callable[[Observations], PyTree]) -> Any:
        """The sum of `function(row)` over the rows that are present."""
        return self.sum_pages(lambda page, present: over_rows(function, page, present))

    def sum_pages(self, function: Callable[[Observations, Array], PyTree]) -> Any:
        """The sum of `function(page, present)` over the pages in use."""
        arrays, rest = eqx.partition((self.rows, self.present), eqx.is_array)

        def of_page(index: Any) -> PyTree:
            return function(*eqx.combine(jax.tree.map(lambda x: x[index], arrays), rest))

        def add_page(index: Array, total: PyTree) -> PyTree:
            return jax.tree.map(jnp.add, total, of_page(index))

        zero = jax.tree.map(jnp.zeros_like, jax.eval_shape(of_page, 0))
        return jax.lax.fori_loop(0, self.used, add_page, zero)


def over_rows(
    function: Callable[[Observations], PyTree], page: Observations, present: Bool[Array, " rows"]
) -> Any:
    """The sum of `function(row)` over the rows of one page that are present."""
    return jax.tree.map(lambda x: x.sum(where=present), eqx.filter_vmap(function)(page))


def paginate(evidence: Iterable[Observations]) -> list[Pages]:
    """The rows of each kind together, in an order that does not depend on that of `evidence`."""
    kinds: dict[Any, list[list[Any]]] = {}
    for observations in evidence:
        arrays, rest = eqx.partition(observations, _is_numeric)
        columns, structure = jax.tree.flatten(arrays)
        columns = _with_rows(type(observations).__name__, columns)
        shapes = tuple(column.shape[1:] for column in columns)
        kinds.setdefault((type(observations).__name__, shapes, structure, rest), []).append(columns)
    return [
        _pages(parts, structure, rest)
        for (_, _, structure, rest), parts in sorted(kinds.items(), key=lambda kind: kind[0][:2])
    ]


def _is_numeric(leaf: Any) -> bool:
    return eqx.is_array(leaf) or isinstance(leaf, float)


def _with_rows(name: str, columns: list[Any]) -> list[Any]:
    xp: Any = jnp if is_traced(columns) else np
    columns = [xp.asarray(column) for column in columns]
    lengths = {len(column) for column in columns if column.ndim} or {1}
    if len(lengths) > 1 or not columns:
        raise ValueError(f"{name} needs arrays with a row for each observation, not {lengths}.")
    return [x if x.ndim else xp.broadcast_to(x, tuple(lengths)) for x in columns]


def _pages(parts: list[list[Any]], structure: Any, rest: Observations) -> Pages:
    """Rows that are missing or spare repeat one that is present, so all arithmetic is finite."""
    traced = is_traced(parts)
    xp: Any = jnp if traced else np  # NumPy, since JAX would compile for each number of rows.
    columns = [xp.concatenate(pieces) for pieces in zip(*parts, strict=True)]
    count = len(columns[0])
    used = -(-count // _PAGE)
    room = max(used, 1) * _PAGE if traced else max(_LEAST_ROOM, 1 << (count - 1).bit_length())
    columns = [
        xp.pad(x, [(0, room - count)] + [(0, 0)] * (x.ndim - 1), constant_values=1) for x in columns
    ]
    missing = [xp.isnan(x).reshape(room, -1).any(axis=1) for x in columns]
    present = (xp.arange(room) < count) & ~xp.stack(missing).any(axis=0)
    chosen = xp.where(present, xp.arange(room), present.argmax()).reshape(-1, _PAGE)
    rows = structure.unflatten([xp.nan_to_num(x[chosen], nan=1) for x in columns])
    return Pages(
        eqx.combine(rows, rest), present.reshape(-1, _PAGE), used if traced else np.asarray(used)
    )
