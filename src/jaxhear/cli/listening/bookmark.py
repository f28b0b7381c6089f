"""What a test remembers beside its answers. A folder that has none resumes from its tables."""

import dataclasses
import json
from pathlib import Path

from jaxhear.cli.listening.playback import EARS
from jaxhear.io.files import atomic

STEPS = ("start", "right", "left", "tune", "result")


@dataclasses.dataclass
class Bookmark:
    """Where the person is.

    Attributes:
        step: The last of the `STEPS` that they were at, after the start.
        skipped: The steps that they chose to leave unfinished.
        recording: The name of their own recording, if that is the one in the folder.
        withdrawn: By ear and Hz, the dB HL of the last tone that was played, wherever answers have
            since been taken back. The next rise is measured from it.
    """

    step: str | None = None
    skipped: list[str] = dataclasses.field(default_factory=list)
    recording: str | None = None
    withdrawn: dict[str, dict[float, float]] = dataclasses.field(
        default_factory=lambda: {ear: {} for ear in EARS}
    )

    @classmethod
    def read(cls, path: Path) -> "Bookmark":
        """The one that was saved, or a new one."""
        if not path.exists():
            return cls()
        try:
            saved = json.loads(path.read_bytes())
            levels = {ear: saved["withdrawn"][ear].items() for ear in EARS}
            return cls(
                saved["step"] and STEPS[STEPS.index(saved["step"], 1)],
                list(saved["skipped"]),
                saved["recording"] and str(saved["recording"]),
                {ear: {float(hz): int(level) for hz, level in levels[ear]} for ear in EARS},
            )
        except (ValueError, LookupError, TypeError, AttributeError, OverflowError):
            raise ValueError(
                f"{path} is not as `jaxhear listen` wrote it. Move it away, which loses no answer, "
                "or choose another folder with --out."
            ) from None

    def write(self, path: Path) -> None:
        """Replace the file, whole or not at all."""
        with atomic(path) as temporary:
            temporary.write_text(json.dumps(dataclasses.asdict(self), indent=1), encoding="utf-8")
