import contextlib
import importlib
import json
import subprocess
import sys
from pathlib import Path
from typing import ClassVar

import equinox as eqx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxhear
from jaxhear.models.hlc import FunctionLoss

MODEL = jaxhear.Compensator(jaxhear.Audiogram.standard("S2"), 16000, reference_level=94.0)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("models") / "model.json"


def saved_text(path):
    jaxhear.save(MODEL, path)
    return path.read_text()


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ('"version": 1', '"version": 2', "newer than 1: upgrade"),
        ('"Limiter"', '"os.system"', "os.system is unknown"),
        ('"Limiter"', '"Processor"', "Processor"),
        ('"release"', '"relax"', "has the fields"),
        ("115.0", "500.0", "Limiter.level must be between"),
        ('"block_size": 64', '"block_size": 0', "blocks of 1 to"),
        ("115.0", "114.0", "damaged"),
        ('"format"', '"format', "damaged"),
        ("115.0", "[" * 5000, "damaged"),
    ],
)
def test_a_damaged_file_is_refused_with_its_cause(path, old, new, cause):
    path.write_text(saved_text(path).replace(old, new))
    with pytest.raises(ValueError, match=cause):
        jaxhear.load(path)


def slots(node):
    for key in (
        node if isinstance(node, dict) else range(len(node)) if isinstance(node, list) else ()
    ):
        yield node, key
        yield from slots(node[key])


@given(st.integers(0, 10**6), st.sampled_from([None, -1, 0, 10**30, 1.5, "x", [], {}, [[1]], True]))
def test_any_one_change_is_refused_or_changes_nothing(path, position, value):
    document = json.loads(saved_text(path))
    places = list(slots(document))
    node, key = places[position % len(places)]
    node[key] = value
    path.write_text(json.dumps(document))
    with contextlib.suppress(ValueError):
        assert eqx.tree_equal(jaxhear.load(path), MODEL)


class Own(jaxhear.Module):
    parts: dict


def test_a_users_class_is_saved_but_a_function_is_not(path):
    model = Own({"a": [np.float32([np.inf, 0.1]), (1, "x", None)], "z": np.complex64([1j])})
    jaxhear.save(model, path)
    assert jaxhear.load(path).parts["a"][1] == (1, "x", None)
    np.testing.assert_array_equal(jaxhear.load(path).parts["a"][0], model.parts["a"][0])
    np.testing.assert_array_equal(jaxhear.load(path).parts["z"], [1j])
    with pytest.raises(TypeError, match=r"model\.function"):
        jaxhear.save(FunctionLoss(abs), path)


@pytest.mark.parametrize(
    "file", sorted(Path(__file__).parent.glob("format_1/*")), ids=lambda f: f.stem
)
def test_files_of_format_1_open_whole(file, path):
    """These files stand for what users have saved: never write them again."""
    importlib.import_module("examples.gallery")  # Two hold a user's own class.
    jaxhear.save(jaxhear.load(file), path)
    assert json.loads(path.read_text())["model"] == json.loads(file.read_text())["model"]


def test_a_file_without_a_later_field_gets_the_old_behaviour(path):
    class Grown(jaxhear.Module):
        ADDED_FIELDS: ClassVar = {"depth": 0.0}
        depth: np.ndarray = jaxhear.parameter(default=3.0)

    for depth, written in ((0.0, False), (3.0, True)):
        jaxhear.save(Grown(depth), path)
        assert ('"depth"' in path.read_text()) == written
        assert jaxhear.load(path).depth == depth


FRESH_PROCESS = """
import importlib, pkgutil, sys
from jaxhear.core.module import REGISTRY
from jaxhear.io.saving import load

load(sys.argv[1])
assert "jaxhear._api" not in sys.modules
found = set(REGISTRY)
import jaxhear, jaxhear._api, numpy as np
for module in pkgutil.walk_packages(jaxhear.__path__, "jaxhear."):
    importlib.import_module(module.name)
assert set(REGISTRY) == found, set(REGISTRY) - found

from pathlib import Path
from jaxhear.models import feedback
ear, path = jaxhear.Audiogram.standard("N3"), Path(sys.argv[2])
for build in (
    lambda rate: jaxhear.Compensator(ear, rate),
    lambda rate: jaxhear.FeedbackLoop(jaxhear.HearingAid(ear, rate, microphones=2), [[0.1, 0.1]]),
    lambda rate: jaxhear.Limiter(rate, np.int32(64)),
    jaxhear.Denoiser, jaxhear.TVAREnhancer, jaxhear.KalmanLOCO, jaxhear.WolaLOCO,
    jaxhear.FrequencyShift, feedback.Amplifier, feedback.FDKF, feedback.FDAF, feedback.NLMS,
):
    texts = set()
    for rate in (16000, np.int64(16000), 16e3, np.float64(16000)):
        jaxhear.save(build(rate), path)
        texts.add(path.read_text())
    assert len(texts) == 1 and type(jaxhear.load(path).sample_rate) is int, build
"""


@pytest.mark.slow
def test_a_fresh_process_finds_every_class_and_saves_any_kind_of_rate(path):
    """Here the annotations are not enforced, as they are not for a user."""
    saved = Path(__file__).parent / "format_1/Compensator.json"
    subprocess.run([sys.executable, "-c", FRESH_PROCESS, saved, path], check=True)
