"""Rerun every experiment, or those whose names start with an argument: `python -m experiments hlc`.

Each has a process of its own, so that none measures another's memory. The scripts that refit the
defaults (fit_*) and speed.py are run on their own.
"""

import subprocess
import sys
from pathlib import Path

MODELS = ("hlc_", "listener_", "tvar_", "logpower_", "feedback_", "loco_", "aid_")

scripts = [
    path.stem
    for path in sorted(Path(__file__).parent.glob("*.py"))
    if path.stem.startswith(MODELS) and '"__main__"' in path.read_text(encoding="utf-8")
]
chosen = [name for name in scripts if name.startswith(tuple(sys.argv[1:]) or MODELS)]
if not chosen:
    raise SystemExit(f"No experiment has such a name. Choose from {', '.join(scripts)}.")
for name in chosen:
    print(f"## {name}\n", flush=True)
    if status := subprocess.call([sys.executable, "-m", f"experiments.{name}"]):
        raise SystemExit(status)
