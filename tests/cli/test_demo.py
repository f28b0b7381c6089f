import re
import shutil
import subprocess
import sys

import numpy as np
import pytest
from playwright.sync_api import sync_playwright

import jaxhear
from jaxhear.plots import report
from jaxhear.plots.figures import new_figure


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
    sound = jaxhear.read_audio(tmp_path / "new/aided.wav").samples[:, 0]
    assert sound.std() > 0.01
    tenths = [part.std() for part in np.array_split(sound, 100)]
    assert max(tenths[:5]) < 1.5 * max(tenths[5:]), "The clip opens with a whistle."
    fitted = jaxhear.load(tmp_path / "new/aid.json").hearing
    truth = jaxhear.Audiogram.standard("N3")
    assert np.abs(fitted.at(truth.frequencies) - truth.levels).mean() <= 3.3
    assert "Everything on this page is simulated" in page


def test_text_in_the_report_is_escaped():
    name = '<script>"a"&.wav'
    page = report.page(
        name, report.heading(name), report.paragraph(name), report.player(b"", name, name, name)
    )
    assert page.count("&lt;script&gt;&quot;a&quot;&amp;.wav") == 8


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("chromium"), reason="there is no `chromium` on the PATH")
def test_a_report_fits_the_screen_and_plays_one_sound_at_a_time(tmp_path):
    jaxhear.write_audio(tmp_path / "quiet.wav", np.zeros(8000), 8000, "PCM_16")
    player = report.player((tmp_path / "quiet.wav").read_bytes(), "Title", "A hint.", "A note")
    chart = report.chart(lambda width: new_figure(size=(width, 2))[0], "A chart")
    (tmp_path / "report.html").write_text(report.page("Report", player, player, chart))
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=shutil.which("chromium")).new_page()
        page.set_default_timeout(120_000)
        for width, aspect in ((320, 2), (1100, 4.5)):
            page.set_viewport_size({"width": width, "height": 640})
            page.goto((tmp_path / "report.html").as_uri())
            box = page.locator("img").bounding_box()
            assert box["width"] / box["height"] == pytest.approx(aspect, rel=0.01)
            assert page.evaluate("document.documentElement.scrollWidth") <= width
        page.click("h1")  # A browser plays nothing until the page has been touched.
        page.evaluate("""() => {
          window.players = [...document.querySelectorAll("audio")];
          for (const each of players) each.loop = true;
          players[0].onplay = () => setTimeout(() => players[1].play());
          players[0].play().catch(() => {});
        }""")
        page.wait_for_function("players[0].paused && !players[1].paused")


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
