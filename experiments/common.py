"""Where the experiments find their data and leave their results."""

import os
from pathlib import Path

import numpy as np
from jaxtyping import Float
from matplotlib.figure import Figure

from jaxhear.io.audio import read_audio
from jaxhear.io.files import write_figure

RESULTS = Path("results")
TALKERS = ("arctic_aew_m", "arctic_axb_f", "vctk_p225_f", "vctk_p226_m")


def data_file(name: str) -> Path:
    """A file in the folder that JAXHEAR_DATA names."""
    if not os.environ.get("JAXHEAR_DATA"):
        raise SystemExit("Set JAXHEAR_DATA to the data folder: docs/data.md describes it.")
    return Path(os.environ["JAXHEAR_DATA"], name)


def recording(name: str, sample_rate: int = 16000) -> Float[np.ndarray, " samples"]:
    """The first channel of a WAV file such as "speech/vctk_p225_f"."""
    return read_audio(data_file(f"{name}.wav"), sample_rate).samples[:, 0]


def keep_figure(name: str, figure: Figure) -> None:
    """Write results/NAME.png."""
    RESULTS.mkdir(exist_ok=True)
    write_figure(RESULTS / f"{name}.png", figure)


def print_table(header: list[str], rows: list[list[object]], digits: int = 2) -> None:
    """Print a Markdown table, ready for the docs."""

    def cell(value: object) -> str:
        return str(value) if isinstance(value, str | int) else f"{float(value):.{digits}f}"

    for row in [header, ["---"] * len(header), *rows]:
        print("| " + " | ".join(map(cell, row)) + " |")
    print(flush=True)
