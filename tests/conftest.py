import gc
import os
from pathlib import Path
from typing import NamedTuple

import jax
import pytest
from hypothesis import settings

from jaxhear.cli.main import QUICK_COMPILING, invoke

# The cores are busy with other tests, so there is no gain in sharing a compilation among them, and
# BLAS threads would spin while they wait for one. The workers of `make test` inherit both settings.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("XLA_FLAGS", f"{QUICK_COMPILING} --xla_cpu_parallel_codegen_split_count=1")
jax.config.update("jax_traceback_in_locations_limit", 0)
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_disable_most_optimizations", True)  # Compiling is most of the tests' time.
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """A test on recordings is one of those that `make test` leaves to `make test-all`."""
    for item in items:
        if "data" in item.fixturenames:
            item.add_marker(pytest.mark.slow)


def pytest_collection_finish():
    """Tracing makes many small objects, and each collection would walk all that is imported."""
    gc.freeze()
    gc.set_threshold(50_000, 20, 100)


@pytest.fixture(autouse=True, scope="module")
def room_for_compiled_code():
    """Linux lets a process map 65,530 regions, and XLA crashes when compiled code has them all."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 40_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture
def float64():
    with jax.enable_x64():
        yield


@pytest.fixture
def optimised():
    """For a test that spends longer running its code than compiling it.

    Every test of `fit_audiogram` needs it too. JAX 0.10 miscompiles that fit's Jacobian when quick
    compiling meets no optimisation, and later tests would reuse the compiled code.
    """
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", True)


@pytest.fixture(scope="session")
def data():
    """The folder of real recordings."""
    if not os.environ.get("JAXHEAR_DATA"):
        pytest.skip("JAXHEAR_DATA does not name the folder of recordings")
    return Path(os.environ["JAXHEAR_DATA"])


class Result(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture
def cli(capsys):
    """Runs `jaxhear ARGUMENTS...` in this process."""

    def call(*arguments):
        with pytest.raises(SystemExit) as stop:
            invoke([str(argument) for argument in arguments])
        return Result(stop.value.code or 0, *capsys.readouterr())

    return call
