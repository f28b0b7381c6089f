"""Figures and arrays, written whole or not at all."""

from pathlib import Path
from typing import Any

import numpy as np

from jaxhear.io.files import PathLike, atomic, check_output

_FIGURE_SUFFIXES = (".png", ".pdf", ".svg", ".jpg", ".jpeg")


def check_figure_output(path: PathLike | None, *inputs: PathLike | None) -> None:
    """`check_output` for a figure, whose suffix must also name a format."""
    check_output(path, *inputs)
    if path is not None and Path(path).suffix.lower() not in _FIGURE_SUFFIXES:
        raise ValueError(f"Cannot tell a figure format from {path}: end it in .png, .pdf or .svg.")


def write_figure(path: PathLike, figure: Any) -> None:
    """Write a matplotlib figure in the format of the suffix."""
    check_figure_output(path)
    with atomic(path) as temporary:
        figure.savefig(temporary, dpi=120)


def write_arrays(path: PathLike, **arrays: Any) -> None:
    """Write named arrays as an NPZ file, under exactly the name given."""
    with atomic(path) as temporary, temporary.open("wb") as file:
        np.savez(file, **{name: np.asarray(array) for name, array in arrays.items()})  # type: ignore[arg-type]
