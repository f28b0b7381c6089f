"""Doing the same work on one audio file, or on every one in a folder."""

import hashlib
import os
import threading
from collections import Counter
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

from jaxhear.cli import console
from jaxhear.core.processor import Processor
from jaxhear.io.audio import AudioFile, is_audio, read_comment, split_channel
from jaxhear.io.files import check_output
from jaxhear.io.rendering import MeanSquares, Route, render
from jaxhear.io.saving import fingerprint


class Job(NamedTuple):
    """What a command does to a file.

    Attributes:
        routes: Gives the routes from the file's channels to those of its output.
        subtype: The sample format, as for `write_audio`.
        describe: Gives the line to print for a finished output.
        check: Warns of whatever seems wrong with a file that is about to be processed.
    """

    routes: Callable[[AudioFile], Sequence[Route]]
    subtype: str | None
    describe: Callable[[Path, MeanSquares], str]
    check: Callable[[AudioFile], None] = lambda file: None

    def run(
        self, file: AudioFile, output: Path, advance: Callable[[float], None], comment: str = ""
    ) -> str:
        """Write `output`, reporting fractions done, and return the line to print."""
        routes = self.routes(file)
        self.check(file)
        powers = render(file, output, routes, self.subtype, advance, comment)
        return self.describe(output, powers)


def for_each_file(source: str, target: Path, job: Job, *, overwrite: bool) -> None:
    """Run `job` on the file `source`, or on each unfinished file in that folder."""
    path, channel = split_channel(source)
    if path.is_dir():
        _for_folder(path, "" if channel is None else f":{channel}", target, job, overwrite)
        return
    check_output(target, path)
    with console.progress(path.name, 1.0) as advance:
        line = job.run(AudioFile(source), target, advance)
    print(line)


class _Stamps:
    """The comments by which a folder's outputs say what they were made from.

    A stamp is a checksum of the input's bytes and of the routes, with every value in their
    processors. So it covers each option, and each file that an option names, without listing them.
    """

    def __init__(self, job: Job, channel: str) -> None:
        self.job, self.channel = job, channel
        self._fingerprints: dict[int, tuple[Processor, str]] = {}

    def of(self, file: AudioFile) -> str:
        routes = [(self._fingerprint(first), *rest) for first, *rest in self.job.routes(file)]
        with file.path.open("rb") as content:
            digest = hashlib.file_digest(content, "sha256")
        digest.update(repr((self.channel, routes, self.job.subtype)).encode())
        return f"jaxhear {digest.hexdigest()[:32]}"

    def is_finished(self, source: Path, output: Path) -> bool:
        try:
            return output.stat().st_mtime >= source.stat().st_mtime and (
                read_comment(output) == self.of(AudioFile(f"{source}{self.channel}"))
            )
        except (ValueError, OSError):  # There is no output, or its attempt will report the cause.
            return False

    def _fingerprint(self, processor: Any) -> str:
        """Slow, so each is kept, and with it the processor, whose id must not pass to another."""
        if id(processor) not in self._fingerprints:
            self._fingerprints[id(processor)] = processor, fingerprint(processor)
        return self._fingerprints[id(processor)][1]


def _for_folder(folder: Path, channel: str, target: Path, job: Job, overwrite: bool) -> None:
    pairs, stamps = _pair_files(folder, target), _Stamps(job, channel)
    pending = [pair for pair in pairs if overwrite or not stamps.is_finished(*pair)]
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
                print(f"{job.run(file, pair[1], advance_or_stop, stamps.of(file))}\n", end="")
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


def audio_files(folder: Path, outside: Path | None = None) -> list[Path]:
    """The relative names of the audio files under `folder`, but for those in or at `outside`."""
    nested = outside is not None and outside.resolve().is_relative_to(folder.resolve())
    names: list[Path] = []
    others: list[Path] = []
    for path in sorted(folder.rglob("*")):
        is_output = nested and outside and path.resolve().is_relative_to(outside.resolve())
        if is_output or (path.is_dir() and not path.is_symlink()):
            continue
        wanted = path.is_file() and not path.name.startswith(".") and is_audio(path)
        (names if wanted else others).append(path.relative_to(folder))
    if others:
        console.warn(f"Left out, as hidden or not audio files: {', '.join(map(str, others))}.")
    if not names:
        raise ValueError(f"{folder} holds no audio files.")
    return names


def _pair_files(folder: Path, target: Path) -> list[tuple[Path, Path]]:
    """Each audio file under `folder`, with the WAV of the same relative name under `target`."""
    if target.exists() and not target.is_dir():
        raise ValueError(f"{folder} is a folder, so {target} must be one too.")
    if folder.resolve() == target.resolve():
        raise ValueError(f"{target} is also the input: choose another folder for the output.")
    names = audio_files(folder, target)
    uses = Counter(str(name.with_suffix("")).lower() for name in names)

    def as_wav(name: Path) -> Path:
        clashes = uses[str(name.with_suffix("")).lower()] > 1
        wav = name.with_suffix(f"{name.suffix}.wav" if clashes else ".wav")
        return name if name.suffix.lower() == ".wav" else wav

    pairs = [(folder / name, target / as_wav(name)) for name in names]
    if {source.resolve() for source, _ in pairs} & {output.resolve() for _, output in pairs}:
        raise ValueError(f"Writing to {target} would replace an input: choose another folder.")
    return pairs
