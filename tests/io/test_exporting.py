import inspect
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy.io import wavfile

import jaxhear

RATE, EAR = 16000, jaxhear.Audiogram.standard("N3")
EXAMPLE = Path(__file__).parents[2] / "examples/run_exported.py"
WITHOUT_JAXHEAR = """
import runpy, sys
sys.modules["jaxhear"] = sys.modules["equinox"] = None  # An import of either now fails.
runpy.run_path(sys.argv.pop(1), run_name="__main__")
"""
PROCESSORS = {
    "Compensator": lambda: jaxhear.Compensator(EAR, RATE),
    "HearingAid": lambda: jaxhear.HearingAid(EAR, RATE),
    "BinauralAid": lambda: jaxhear.BinauralAid(EAR, RATE),
}


def limiter(level=90.0):
    return jaxhear.Limiter(RATE, 32, level=level)


def exported_step(path):
    with np.load(path) as file:
        return jax.export.deserialize(bytearray(file["step"]))


@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=[pytest.mark.slow] * x.endswith("Aid")) for x in PROCESSORS]
)
def test_the_example_matches_a_stream_without_importing_jaxhear(name, tmp_path, optimised):
    processor, files = PROCESSORS[name](), [tmp_path / x for x in ("aid", "in.wav", "out.wav")]
    noise = np.random.default_rng(0).normal(0, 0.02, (RATE + 10, *processor.sample_shape))
    audio = (noise.T * np.sin(np.arange(len(noise)) / 900)).T.astype(np.float32)
    wavfile.write(files[1], RATE, audio)
    jaxhear.export(processor, files[0])
    subprocess.run([sys.executable, "-c", WITHOUT_JAXHEAR, EXAMPLE, *files], check=True)

    stream = jaxhear.Stream(processor, wait=1)
    expected = np.concatenate([stream(audio), stream.flush()])
    rms = np.sqrt(np.mean(expected**2))
    assert rms > 0.1 * audio.std()  # Noise is reduced, but the output is not silent.
    np.testing.assert_allclose(wavfile.read(files[2])[1], expected, rtol=0, atol=1e-4 * rms)


def test_the_file_says_how_to_run_it(tmp_path):
    processor, path = limiter(), tmp_path / "limiter.npz"
    jaxhear.export(processor, path)
    step = exported_step(path)
    assert step.platforms == ("cpu", "cuda")
    assert {x.ndim for x in step.in_avals} == {1}
    with np.load(path) as file:
        found = [file[x] for x in ("version", "sample_rate", "block_size", "latency")]
        assert found == [1, RATE, 32, processor.latency]
        assert file["reference_level"] == 100


def test_a_failure_leaves_the_old_file(tmp_path, monkeypatch):
    def full_disk(file, **_):
        file.write(b"half")
        raise OSError("No space left on device")

    (path := tmp_path / "aid.npz").write_text("old")
    with pytest.raises(TypeError, match="Only a Processor can be exported, but got TVAR"):
        inspect.unwrap(jaxhear.export)(jaxhear.TVAR(1), path)  # The tests enforce annotations.
    monkeypatch.setattr(np, "savez_compressed", full_disk)
    with pytest.raises(OSError, match="No space"):
        jaxhear.export(limiter(), path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_the_command_exports_the_ear_that_is_named(tmp_path, cli):
    model, out = tmp_path / "ears.json", tmp_path / "right.npz"
    jaxhear.save(jaxhear.Ears(limiter(90.0), limiter(60.0)), model)
    assert cli("export", model, out, "--ear", "right").status == 0
    step, loud = exported_step(out), np.resize(np.float32([1, -1]), 32)
    with np.load(out) as file:
        state = [file[f"state_{index}"] for index in range(len(step.in_avals) - 1)]
    for _ in range(4):
        state, audio = step.call(state, loud)
    assert 0.005 < np.abs(audio).max() <= 0.01001  # 60 dB SPL


def test_the_command_names_a_mistake_and_writes_nothing(tmp_path, cli):
    model, out = tmp_path / "model.json", tmp_path / "out.npz"
    for saved, arguments, message in [
        (jaxhear.TVAR(1), [out], "TVAR, which does not process audio"),
        (jaxhear.Ears(limiter(), limiter()), [out], "give --ear left or --ear right"),
        (jaxhear.Ears(limiter(), None), [out, "--ear", "right"], "no model for the right ear"),
        (PROCESSORS["BinauralAid"](), [out, "--ear", "left"], "leave out --ear"),
        (limiter(), [model], "is also an input"),
        (limiter(), [tmp_path / "no/out.npz"], "there is no folder"),
    ]:
        jaxhear.save(saved, model)
        result = cli("export", model, *arguments)
        assert (result.status, list(tmp_path.iterdir())) == (1, [model])
        assert message in " ".join(result.err.split())
