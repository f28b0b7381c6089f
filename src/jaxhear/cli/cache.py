"""The commands' cache of compiled code, which saves time and must never cost attention."""

import contextlib
import glob
import os
import re
from pathlib import Path

COMPLAINT = r"Error (reading|writing) persistent compilation cache entry for '(.*?)'"
"""How JAX's warning begins when it cannot use an entry. It then compiles as if it had no cache."""


def keep_compiled_code() -> None:
    """Point JAX's compilation cache at the user's cache folder, if that can be made."""
    with contextlib.suppress(OSError, RuntimeError):
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "jaxhear")
        if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
        os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")


def handle_complaint(warning: str) -> bool:
    """Whether `warning` is about the cache. If so, what could not be read is deleted.

    JAX never overwrites an entry, so a truncated one would otherwise stay for good. The warning
    names the function but not the entry, so all of that function's entries go.
    """
    complaint = re.match(COMPLAINT, warning)
    folder = os.environ.get("JAX_COMPILATION_CACHE_DIR")
    if complaint and complaint[1] == "reading" and folder:
        with contextlib.suppress(OSError):
            for entry in Path(folder).glob(f"{glob.escape(complaint[2])}-*-cache"):
                entry.unlink(missing_ok=True)
    return complaint is not None
