"""Finding input files, and writing any output, figures and arrays too, whole or not at all."""

import contextlib
import os
import secrets
import shutil
import tempfile
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np
from jaxtyping import ArrayLike

PathLike = str | os.PathLike[str]

_FIGURE_SUFFIXES = (".png", ".pdf", ".svg", ".jpg", ".jpeg")


def existing_file(path: PathLike, *, limit: int | None = None) -> Path:
    """`path`, if it is a file that holds something and no more than `limit` bytes."""
    path = Path(path)
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder, not a file.")
    if not path.is_file():
        raise FileNotFoundError(f"{path} does not exist.")
    size = path.stat().st_size
    if size == 0:
        raise ValueError(f"{path} is empty.")
    if limit is not None and size > limit:
        raise ValueError(f"{path} is too large: the limit for such a file is {limit >> 20} MB.")
    return path


def check_output(output: PathLike | None, *inputs: PathLike | None) -> None:
    """Raise, before any long work, if `output` cannot be written or is one of the inputs."""
    if output is None:
        return
    output = Path(output)
    if output.is_dir():
        raise IsADirectoryError(f"{output} is a folder: give the name of a file to write.")
    if not output.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {output}: there is no folder {output.parent}.")
    if output.exists() and not output.is_file():
        raise ValueError(f"Cannot write {output}: it is not a regular file.")
    for source in inputs:
        if source and output.exists() and Path(source).exists() and output.samefile(source):
            raise ValueError(f"{output} is also an input: choose another name for the output.")


@contextlib.contextmanager
def atomic(path: PathLike) -> Iterator[Path]:
    """A temporary path that replaces `path` if the block succeeds, and is removed if not."""
    check_output(path)
    target = Path(path).resolve()
    temporary = target.with_name(f".partial-{secrets.token_hex(6)}{Path(path).suffix}")
    try:
        try:
            temporary.touch(exist_ok=False)
        except OSError as error:
            raise OSError(f"Cannot write {path}: {error.strerror}.") from None
        yield temporary
        with temporary.open("rb+") as written:
            os.fsync(written)  # A network's disk may say only now that it is full.
        if target.exists():
            shutil.copymode(target, temporary)
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)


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
