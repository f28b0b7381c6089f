import os
import signal
import subprocess
import sys

import pytest
import typer

from jaxhear.cli.main import app
from jaxhear.cli.options import StrictGroup

SINGLE_OPTIONS = [
    (name, option.opts[0])
    for name, command in typer.main.get_command(app).commands.items()
    for option in command.params
    if option.opts[0].startswith("--") and not (option.is_flag or option.multiple)
]

# Two shapes give two entries of one name.
A_COMMAND_THAT_COMPILES = """
from jaxhear.cli.main import app, main

@app.command()
def double():
    import jax, numpy
    print([float(jax.jit(lambda x: 2 * x.sum())(numpy.ones(n))) for n in (1, 2)])

main()
"""
A_COMMAND_THAT_SHOWS_ITS_PLATFORMS = """
import os
from jaxhear.cli.main import app, main

@app.command()
def where():
    print(os.environ.get("JAX_PLATFORMS"))

main()
"""
A_COMMAND_THAT_IS_SIGNALLED = """
import signal, sys
from jaxhear.cli.main import app, main
from jaxhear.io.files import atomic

@app.command()
def write(number: int, ignored: bool = False):
    with atomic("out") as temporary:
        temporary.write_text("sound")
        signal.raise_signal(number)

signal.signal(signal.SIGHUP, signal.SIG_IGN if "--ignored" in sys.argv else signal.SIG_DFL)
main()
"""


def test_every_option_of_every_command_refuses_a_second_value(cli):
    assert ("process", "--mics") in SINGLE_OPTIONS
    for command, option in SINGLE_OPTIONS:
        result = cli(command, option, "0,4", f"{option}=1,5")
        assert result.status == 2
        assert f"{option} takes one value, but is given 2 times" in result.err


@pytest.mark.parametrize("arguments", ["process", "denoise in.wav", "feedback in.wav out.npz"])
def test_a_missing_argument_is_named(cli, arguments):
    result = cli(*arguments.split())
    assert result.status == 2
    assert "Missing" in result.err


def test_flags_lists_and_values_that_look_like_options_may_repeat():
    other = typer.Typer(cls=StrictGroup, callback=lambda: None)

    @other.command()
    def show(item: list[str] | None = None, name: str = "", flag: bool = False):
        return item, name, flag

    arguments = "show --item a --item b --flag --flag --name --name"
    assert other(arguments.split(), standalone_mode=False) == (["a", "b"], "--name", True)


def test_the_help_says_which_challenge_the_output_level_suits(cli):
    text = " ".join(cli("process", "--help").out.split())
    assert "120 suits the first Clarity challenge only: the later ones score at 100" in text


@pytest.mark.parametrize(
    ("arguments", "status", "files"),
    [
        (f"{signal.SIGHUP:d}", 129, []),
        (f"{signal.SIGTERM:d}", 143, []),
        (f"{signal.SIGHUP:d} --ignored", 0, ["out"]),  # As under nohup.
    ],
)
def test_a_signal_leaves_no_partial_file(tmp_path, arguments, status, files):
    command = sys.executable, "-c", A_COMMAND_THAT_IS_SIGNALLED, "write", *arguments.split()
    assert subprocess.run(command, cwd=tmp_path).returncode == status
    assert [path.name for path in tmp_path.iterdir()] == files


def where(arguments, **variables):
    inherited = {name: x for name, x in os.environ.items() if not name.startswith("JAX_")}
    command = sys.executable, "-c", A_COMMAND_THAT_SHOWS_ITS_PLATFORMS, *arguments.split()
    return subprocess.run(command, env=inherited | variables, capture_output=True, text=True)


@pytest.mark.parametrize(
    ("arguments", "variables", "platforms"),
    [
        ("where", {}, "cpu"),
        ("where", {"JAX_PLATFORMS": "cuda,cpu"}, "cuda,cpu"),
        ("where", {"JAX_PLATFORM_NAME": "gpu"}, "None"),
        ("where --device cpu", {"JAX_PLATFORMS": "cuda"}, "cpu"),
        ("--device CPU where", {"JAX_PLATFORMS": "cuda"}, "cpu"),
    ],
)
def test_a_command_uses_the_cpu_unless_told_otherwise(arguments, variables, platforms):
    assert where(arguments, **variables).stdout == f"{platforms}\n"


def test_a_missing_gpu_is_an_error_and_so_are_two_devices():
    result = where("where --device gpu", CUDA_VISIBLE_DEVICES="")
    assert (result.returncode, result.stdout) == (1, "")
    assert "Error: --device gpu was given, but JAX finds no GPU" in result.stderr
    assert "both the CPU and the GPU" in where("--device cpu where --device gpu").stderr


@pytest.fixture
def run_with_cache(tmp_path):
    def run(**variables):
        inherited = {k: v for k, v in os.environ.items() if "CACHE" not in k}
        result = subprocess.run(
            [sys.executable, "-c", A_COMMAND_THAT_COMPILES, "double"],
            env=inherited | {"XDG_CACHE_HOME": str(tmp_path)} | variables,
            capture_output=True,
            text=True,
            check=True,
        )
        assert result.stdout == "[2.0, 4.0]\n"
        assert "cache" not in result.stderr

    return run


@pytest.mark.slow
def test_a_truncated_cache_is_repaired_in_silence(run_with_cache, tmp_path):
    run_with_cache()
    entries = list(tmp_path.glob("jaxhear/*-cache"))
    assert len(entries) == 2
    for entry in entries:
        entry.write_bytes(entry.read_bytes()[:100])
    run_with_cache()
    assert [entry.stat().st_size > 100 for entry in entries] == [True, True]


def test_a_cache_that_cannot_be_written_is_done_without(run_with_cache, tmp_path):
    (tmp_path / "file").touch()  # Unlike a folder's permissions, this also stops the superuser.
    run_with_cache(JAX_COMPILATION_CACHE_DIR=str(tmp_path / "file/cache"))
