"""Options that several commands share."""

import enum
import re
from collections import Counter
from pathlib import Path
from typing import Annotated, Any

import typer
from typer.core import TyperGroup, TyperOption


class StrictGroup(TyperGroup):
    """Commands that refuse a second value for an option, where Typer would drop the first."""

    def resolve_command(self, ctx: Any, args: list[str]) -> Any:
        name, command, rest = super().resolve_command(ctx, args)
        if command is not None:
            context = typer.Context(command, ctx, name, resilient_parsing=True)
            *_, given = command.make_parser(context).parse_args(list(rest))
            for option, count in Counter(given).items():
                if count > 1 and _takes_one_value(option):
                    context.fail(f"{option.opts[0]} takes one value, but is given {count} times.")
        return name, command, rest


def _takes_one_value(option: Any) -> bool:
    return isinstance(option, TyperOption) and not (
        option.multiple or option.is_flag or option.count
    )


class Ear(enum.StrEnum):
    left = "left"
    right = "right"
    both = "both"


class Rule(enum.StrEnum):
    restoration = "restoration"
    nal_r = "nal-r"
    nal_rp = "nal-rp"
    camfit = "camfit"
    camfit_linear = "camfit-linear"
    fig6 = "fig6"
    optimised = "optimised"


class Programme(enum.StrEnum):
    auto = "auto"
    quiet = "quiet"
    speech_in_noise = "speech-in-noise"
    speech_elsewhere = "speech-elsewhere"
    noise = "noise"
    music = "music"
    alarm = "alarm"


def sound_level(value: float | None) -> float | None:
    if value is not None and not 0 <= value <= 200:
        raise typer.BadParameter("a level must be from 0 to 200 dB SPL")
    return value


Source = Annotated[str, typer.Argument(metavar="IN", help="Audio file, FILE:CHANNEL or folder.")]
Target = Annotated[Path, typer.Argument(metavar="OUT", help="Audio file or folder to write.")]
Listener = Annotated[str | None, typer.Option(metavar="ID", help="Whose audiogram in the file.")]
Map = Annotated[
    list[str] | None,
    typer.Option(
        "--map",
        metavar="NAME=COLUMN",
        help="Read a table's COLUMN as NAME, such as heard=key_resp.corr. `note` ignores it. "
        "May be repeated.",
    ),
]
EarChoice = Annotated[Ear, typer.Option(case_sensitive=False, help="Which of two ears.")]
InputLevel = Annotated[
    float, typer.Option(callback=sound_level, help="dB SPL of an input whose RMS is 1.")
]
OutputLevel = Annotated[
    float,
    typer.Option(
        callback=sound_level,
        help="dB SPL of an output whose RMS is 1. 120 suits the first Clarity challenge only: "
        "the later ones score at 100.",
    ),
]
Limit = Annotated[
    float | None, typer.Option(help="dB SPL that no peak of the output passes.  [default: 115]")
]
Mics = Annotated[
    str | None, typer.Option(metavar="FRONT,REAR", help="The channels of two microphones, from 0.")
]
Subtype = Annotated[
    str | None, typer.Option(help="Sample format, such as PCM_16. A WAV is otherwise float.")
]
Overwrite = Annotated[
    bool, typer.Option("--overwrite", help="In a folder, also redo the finished files.")
]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON and nothing else.")]


def parse_map(pairs: list[str] | None) -> dict[str, list[str]]:
    """The columns under each name in some NAME=COLUMN."""
    columns: dict[str, list[str]] = {}
    for pair in pairs or []:
        name, _, column = pair.partition("=")
        if not (name.strip() and column.strip()):
            raise ValueError(f"--map takes NAME=COLUMN, such as heard=key_resp.corr, not {pair!r}.")
        columns.setdefault(name.strip(), []).append(column)
    return columns


def parse_mics(text: str) -> tuple[int, int]:
    """The two channels in FRONT,REAR."""
    match = re.fullmatch(r"\s*(\d+)\s*,\s*(\d+)\s*", text)
    if not match or int(match[1]) == int(match[2]):
        raise ValueError(f"--mics takes two different channels, such as 0,1, not {text!r}.")
    return int(match[1]), int(match[2])
