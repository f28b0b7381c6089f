import os
import subprocess
import sys
from contextlib import nullcontext
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
import pytest

from experiments.accelerator import __main__ as command
from experiments.accelerator import measuring
from experiments.accelerator.measuring import DENSE, KALMAN, Timing, Values
from experiments.benchmarks.workloads import WORKLOADS, output

ROOT = Path(__file__).parents[2]


@pytest.mark.slow
def test_the_short_form_passes_and_writes_its_table_and_figure(tmp_path):
    path = os.pathsep.join([str(ROOT), os.environ.get("PYTHONPATH", "")])
    settings = os.environ | {"PYTHONPATH": path, "JAX_DISABLE_MOST_OPTIMIZATIONS": "1"}
    arguments = [sys.executable, "-m", "experiments", "accelerator", "--short"]
    subprocess.run(arguments, cwd=tmp_path, env=settings, check=True)
    table = (tmp_path / "results/accelerator.md").read_text(encoding="utf-8")
    assert "| agrees |" in table
    assert float(table.split(f"{DENSE} | cpu |")[1].split("|")[0]) > 0
    assert (tmp_path / "results/accelerator.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_the_command_imports_no_extra_and_takes_no_device():
    extras = ["dynamax", "statsmodels", "pandas", "sklearn", "numba", "starlette", "pytest"]
    code = f"import sys; sys.modules |= dict.fromkeys({extras}); import {command.__name__}"
    settings = os.environ | {"JAX_PLATFORMS": "none_such"}  # The first array would raise.
    subprocess.run([sys.executable, "-c", code], cwd=ROOT, env=settings, check=True)


def test_the_dense_filter_does_the_same_work():
    workload = WORKLOADS[KALMAN](50)
    dense = jax.jit(measuring.dense_energies)(*workload)
    np.testing.assert_allclose(dense, output(*workload), rtol=1e-5)


def test_an_error_in_the_output_a_gradient_or_a_batch_fails():
    def verdict(alone=1.0, gradient=1.0, batched=1.0):
        ones = np.ones(3)
        found, wanted = Values(alone * ones, [ones, gradient * ones]), Values(ones, [ones, ones])
        return command.check_row("", found, wanted, {1: Timing(1, 1, batched * ones)})[-1]

    assert verdict() == "agrees"
    for wrong in (1.02, np.nan):
        assert verdict(alone=wrong) == verdict(gradient=wrong) == verdict(batched=wrong) == "FAILED"
    for nothing in (None, Values(np.zeros(3), [np.zeros(3)])):
        assert command.check_row("", nothing, nothing, {})[-1] == "FAILED"


def test_with_an_accelerator_both_devices_are_timed_and_a_failure_is_named(tmp_path, monkeypatch):
    def result(settings, job, *arguments):
        if job is measuring.describe:
            return "gpu", "a stand-in"
        on_cpu, ones = settings.get("JAX_PLATFORMS") == "cpu", np.ones(3)
        if job is measuring.values:
            return {name: Values(ones, [ones]) for name in arguments[0] if on_cpu or name == KALMAN}
        return {name: {1: Timing(1, 2 if on_cpu else 3, ones)} for name in arguments[0]}

    def started(*job):
        return nullcontext(SimpleNamespace(result=lambda: result(*job)))

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(command, "started", started)
    monkeypatch.setattr(sys, "argv", ["", "--only", "Denoiser"])
    with pytest.raises(SystemExit, match=r"differ from the CPU: Denoiser\.$"):
        command.main()
    table = Path("results/accelerator.md").read_text(encoding="utf-8")
    assert f"| {KALMAN} | gpu | 3 |  |  |  |\n| {KALMAN} | cpu | 2 |" in table
