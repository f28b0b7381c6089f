"""Figures and arrays, written whole or not at all."""

import contextlib
import shutil
import tempfile
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np
from jaxtyping import ArrayLike

from jaxhear.io.files import PathLike, atomic, check_output

_FIGURE_SUFFIXES = (".png", ".pdf", ".svg", ".jpg", ".jpeg")


def check_figure_output(
    path: PathLike | None, *inputs: PathLike | None, beside: Path | None = None
) -> None:
    """`check_output` for a figure, and for the output `beside` it. Its suffix names a format."""
    check_output(beside, *inputs)
    check_output(path, *inputs)
    if path is not None and beside is not None and Path(path).resolve() == beside.resolve():
        raise ValueError(f"{path} cannot hold both the arrays and the plot: choose two names.")
    if path is not None and Path(path).suffix.lower() not in _FIGURE_SUFFIXES:
        raise ValueError(f"Cannot tell a figure format from {path}: end it in .png, .pdf or .svg.")


def write_figure(path: PathLike, figure: Any) -> None:
    """Write a matplotlib figure in the format of the suffix."""
    check_figure_output(path)
    with atomic(path) as temporary:
        figure.savefig(temporary, dpi=120)


@contextlib.contextmanager
def array_writer(path: PathLike) -> Iterator[Callable[..., None]]:
    """A function that appends rows to named arrays, which become the NPZ file `path` on success.

    The rows wait on disk beside it. A scalar is stored as it is, and can be given once.
    """
    with atomic(path) as temporary, contextlib.ExitStack() as stack:
        spools: dict[str, tuple[IO[bytes], dict[str, Any]]] = {}

        def append(**arrays: ArrayLike) -> None:
            for name, values in arrays.items():
                rows = np.asarray(values, order="C")
                if name in spools:
                    header = spools[name][1]
                    header["shape"] = (header["shape"][0] + len(rows), *rows.shape[1:])
                else:
                    spool = stack.enter_context(tempfile.TemporaryFile(dir=temporary.parent))
                    spools[name] = spool, dict(np.lib.format.header_data_from_array_1_0(rows))
                spools[name][0].write(rows.astype(spools[name][1]["descr"]).tobytes())

        yield append
        with zipfile.ZipFile(temporary, "w") as archive:
            for name, (spool, header) in spools.items():
                with spool, archive.open(f"{name}.npy", "w", force_zip64=True) as entry:
                    np.lib.format.write_array_header_1_0(entry, header)
                    spool.seek(0)
                    shutil.copyfileobj(spool, entry)
