"""Finding input files, and writing output so that none is ever left half-written."""

import contextlib
import os
import secrets
import shutil
from collections.abc import Iterator
from pathlib import Path

PathLike = str | os.PathLike[str]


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
