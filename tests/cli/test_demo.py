import re
import subprocess
import sys

import numpy as np
import pytest

import jaxhear
from jaxhear.plots import report


@pytest.mark.usefixtures("optimised")
def test_demo_writes_sounds_and_a_self_contained_report(cli, tmp_path):
    assert cli("demo", "--out", tmp_path / "new").status == 0
    page = (tmp_path / "new/report.html").read_text()
    assert re.findall(r'src="(\w+:\w+)', page) == [
        f"data:{kind}" for kind in ["audio"] * 3 + ["image"] + ["audio"] * 5 + ["image"] * 3
    ]
    levels = re.findall(r"(\d+) dB SPL in the simulation", page)
    microphone, howling, aided, missed, heard, _, binaural, clean = map(int, levels)
    assert missed < microphone - 10 and missed + 10 < heard < aided
    assert clean + 10 < binaural < aided + 5
    ears, both, talker = (
        jaxhear.read_audio(tmp_path / f"new/{name}.wav").samples
        for name in ("ears", "binaural", "clean")
    )
    assert ears.shape == both.shape == talker.shape == (len(talker), 2)
    assert jaxhear.load(tmp_path / "new/binaural.json").microphones == (3, 3)
    assert microphone + 10 < aided < howling - 3
    assert jaxhear.read_audio(tmp_path / "new/aided.wav").samples.std() > 0.01
    fitted = jaxhear.load(tmp_path / "new/aid.json").hearing
    truth = jaxhear.Audiogram.standard("N3")
    assert np.abs(fitted.at(truth.frequencies) - truth.levels).mean() <= 3.3
    assert "Everything on this page is simulated" in page


def test_text_in_the_report_is_escaped():
    name = '<script>"a"&.wav'
    page = report.page(
        name, report.heading(name), report.paragraph(name), report.player(b"", name, name)
    )
    assert page.count("&lt;script&gt;&quot;a&quot;&amp;.wav") == 6


def test_help_needs_no_jax_and_the_library_no_matplotlib():
    script = """
import contextlib, os, sys
import jaxhear.cli.main
with contextlib.suppress(SystemExit):
    jaxhear.cli.main.invoke(["--help"])
assert "jax" not in sys.modules
import jax
before = dict(jax.config.values), dict(os.environ)
from jaxhear import *
assert "matplotlib" not in sys.modules
assert all(jax.config.values[name] == value for name, value in before[0].items())
assert dict(os.environ) == before[1]
"""
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    assert "audiogram" in result.stdout
