"""Doing the same work on one audio file, or on every one in a folder."""

import os
import threading
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from jaxhear.cli import console
from jaxhear.io.audio import AudioFile, is_audio, split_channel
from jaxhear.io.files import check_output

__all__ = ["Work", "for_each_file"]

Work = Callable[[AudioFile, Path, Callable[[float], None]], str]
"""Turns a file into another, reporting fractions done, and returns a line to print."""


def for_each_file(source: str, target: Path, work: Work, *, overwrite: bool) -> None:
    """Run `work` on the file `source`, or on each unfinished file in that folder."""
    path, channel = split_channel(source)
    if path.is_dir():
        _for_folder(path, "" if channel is None else f":{channel}", target, work, overwrite)
        return
    check_output(target, path)
    with console.progress(path.name, 1.0) as advance:
        line = work(AudioFile(source), target, advance)
    print(line)


def _for_folder(folder: Path, channel: str, target: Path, work: Work, overwrite: bool) -> None:
    pairs = _pair_files(folder, target)
    pending = [pair for pair in pairs if overwrite or not _is_finished(*pair)]
    stopping = threading.Event()

    with console.progress(f"{len(pending)} files", len(pending)) as advance:

        def advance_or_stop(fraction: float) -> None:
            if stopping.is_set():
                raise KeyboardInterrupt
            advance(fraction)

        def attempt(pair: tuple[Path, Path]) -> bool:
            try:
                file = AudioFile(f"{pair[0]}{channel}")
                pair[1].parent.mkdir(parents=True, exist_ok=True)
                print(f"{work(file, pair[1], advance_or_stop)}\n", end="")
            except (ValueError, OSError) as error:
                console.error(str(error) if pair[0].name in str(error) else f"{pair[0]}: {error}")
                return False
            return True

        pool = ThreadPoolExecutor(os.cpu_count())
        try:
            # The first file goes alone, so that the others find its code compiled.
            succeeded = [*map(attempt, pending[:1]), *pool.map(attempt, pending[1:])]
        finally:
            stopping.set()
            pool.shutdown(cancel_futures=True)

    if skipped := len(pairs) - len(pending):
        print(f"Skipped {skipped} finished file(s). --overwrite does them again.")
    if not all(succeeded):
        raise ValueError(f"{succeeded.count(False)} of {len(pending)} files failed.")


def _pair_files(folder: Path, target: Path) -> list[tuple[Path, Path]]:
    """Each audio file under `folder`, with the WAV of the same relative name under `target`."""
    if target.exists() and not target.is_dir():
        raise ValueError(f"{folder} is a folder, so {target} must be one too.")
    if folder.resolve() == target.resolve():
        raise ValueError(f"{target} is also the input: choose another folder for the output.")
    nested = target.resolve().is_relative_to(folder.resolve())
    names: list[Path] = []
    others: list[Path] = []
    for path in sorted(folder.rglob("*")):
        is_output = nested and path.resolve().is_relative_to(target.resolve())
        if is_output or (path.is_dir() and not path.is_symlink()):
            continue
        wanted = path.is_file() and not path.name.startswith(".") and is_audio(path)
        (names if wanted else others).append(path.relative_to(folder))
    if others:
        console.warn(f"Left out, as hidden or not audio files: {', '.join(map(str, others))}.")
    if not names:
        raise ValueError(f"{folder} holds no audio files.")
    uses = Counter(str(name.with_suffix("")).lower() for name in names)

    def as_wav(name: Path) -> Path:
        clashes = uses[str(name.with_suffix("")).lower()] > 1
        wav = name.with_suffix(f"{name.suffix}.wav" if clashes else ".wav")
        return name if name.suffix.lower() == ".wav" else wav

    pairs = [(folder / name, target / as_wav(name)) for name in names]
    if {source.resolve() for source, _ in pairs} & {output.resolve() for _, output in pairs}:
        raise ValueError(f"Writing to {target} would replace an input: choose another folder.")
    return pairs


def _is_finished(source: Path, output: Path) -> bool:
    return output.is_file() and output.stat().st_mtime >= source.stat().st_mtime
