"""Rerun every experiment, or those whose names start with an argument: `python -m experiments hlc`.

The script hlc/speech.py has the name hlc_speech. Each runs in a process of its own, so that none
measures another's memory. Those that refit the defaults (fit_*) and speed.py are run on their own.
So is `python -m experiments accelerator`, which takes options.
"""

import subprocess
import sys
from pathlib import Path

FOLDERS = (
    "hlc",
    "ear",
    "listener",
    "tvar",
    "logpower",
    "feedback",
    "loco",
    "scene",
    "aid",
    "graph",
)

if sys.argv[1:2] == ["accelerator"]:
    sys.exit(subprocess.call([sys.executable, "-m", "experiments.accelerator", *sys.argv[2:]]))

scripts = {
    f"{folder}_{path.stem}": f"experiments.{folder}.{path.stem}"
    for folder in FOLDERS
    for path in sorted(Path(__file__).parent.glob(f"{folder}/*.py"))
    if not path.stem.startswith("fit_") and '"__main__"' in path.read_text(encoding="utf-8")
}
chosen = [name for name in scripts if name.startswith(tuple(sys.argv[1:]) or FOLDERS)]
if not chosen:
    raise SystemExit(f"No experiment has such a name. Choose from {', '.join(scripts)}.")
for name in chosen:
    print(f"## {name}\n", flush=True)
    if status := subprocess.call([sys.executable, "-m", scripts[name]]):
        raise SystemExit(status)
