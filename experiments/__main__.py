"""Rerun every experiment, or those whose names start with an argument: `python -m experiments hlc`.

The scripts that refit the defaults (fit_*) and speed.py are run on their own.
"""

import importlib
import sys
from pathlib import Path

MODELS = ("hlc_", "tvar_", "logpower_", "feedback_", "loco_", "aid_")

for path in sorted(Path(__file__).parent.glob("*.py")):
    if path.stem.startswith(MODELS) and path.stem.startswith(tuple(sys.argv[1:]) or MODELS):
        experiment = importlib.import_module(f"experiments.{path.stem}")
        if hasattr(experiment, "main"):
            print(f"## {path.stem}\n", flush=True)
            experiment.main()
