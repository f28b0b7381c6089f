"""The page in Chromium, with a simulated listener who knows only what it plays."""

import base64
import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest
import soundfile
from matplotlib.image import imread
from playwright.sync_api import expect, sync_playwright
from scipy.ndimage import uniform_filter1d
from scipy.signal import correlate

import jaxhear
from jaxhear.cli.listening.questions import FREQUENCIES

CHROMIUM = shutil.which("chromium")
pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(CHROMIUM is None, reason="there is no `chromium` on the PATH"),
]

PHONE = {"width": 320, "height": 640}
THRESHOLDS = {"right": 42.5, "left": 12.5}

# Keeps each sound that starts, hurries it or makes it `endless`, and meters the output.
EAVESDROP = """
Object.assign(window, { sounds: [], endless: false });
const { start } = AudioBufferSourceNode.prototype, { connect } = AudioNode.prototype;
AudioBufferSourceNode.prototype.start = function () {
  sounds.push(this.buffer);
  window.source = this;
  this.playbackRate.value = 16;
  Object.assign(this, { loop: endless, loopStart: 0.6, loopEnd: 1.2 });
  start.call(this);
};
AudioNode.prototype.connect = function (target) {
  if (target === this.context.destination) {
    connect.call(this, (window.meter ??= new AnalyserNode(this.context)));
  }
  return connect.call(this, target);
};
window.peak = () => {
  const samples = new Float32Array(2048);
  window.meter?.getFloatTimeDomainData(samples);
  return Math.max(...samples.map(Math.abs));
};
window.takeSound = () => new Promise((resolve) => {
  const sound = sounds.shift(), reader = new FileReader();
  reader.onload = () => resolve(reader.result.split(",")[1]);
  reader.readAsDataURL(new Blob([sound.getChannelData(0), sound.getChannelData(1)]));
});
"""


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=CHROMIUM)


@pytest.fixture
def visit(browser):
    """Opens a tab at phone width. None may raise an error, or ask for another address."""
    context, problems = browser.new_context(viewport=PHONE), []
    context.set_default_timeout(120_000)
    expect.set_options(timeout=120_000)
    context.add_init_script(EAVESDROP)

    def visit(url):
        page = context.new_page()
        page.on("pageerror", lambda error: problems.append(error))
        page.on("request", lambda r: r.url.startswith(url) or problems.append(r.url))
        page.on("console", lambda m: "Security Policy" in m.text and problems.append(m.text))
        page.goto(url)
        expect(page.locator("#begin")).to_be_visible()
        return page

    yield visit
    context.close()
    assert problems == []


def press(page, name):
    """Reach a button with the Tab key, and press Enter."""
    button = page.get_by_role("button", name=name, exact=True)
    expect(button).to_be_visible()
    for _ in range(30):
        if button.evaluate("button => button === document.activeElement"):
            return page.keyboard.press("Enter")
        page.keyboard.press("Tab")
    raise AssertionError(f"The keyboard cannot reach {name!r}.")


def until(page, condition):
    page.wait_for_function(f"() => {condition}")


def is_asked(page):
    """Waits until the page wants an answer, or has no more questions."""
    page.wait_for_selector(
        '[data-answer][aria-disabled="false"]:visible, #finished:visible, #error:visible'
    )
    assert page.locator("#error").text_content() == ""
    return page.locator("#asking").is_visible()


def take_sound(page):
    return np.frombuffer(base64.b64decode(page.evaluate("takeSound()")), "<f4").reshape(2, -1).T


def band_area(page, ear):
    outline = page.locator(f"#audiogram .{ear} .band").get_attribute("d")
    x, y = np.array([point.split() for point in outline.strip("MZ").split("L")], float).T
    return abs(x @ np.roll(y, 1) - y @ np.roll(x, 1)) / 2


def fits_the_width(page):
    return page.evaluate("document.documentElement.scrollWidth") <= PHONE["width"]


def flat(level):
    return dict.fromkeys(FREQUENCIES, level)


def loudest(sound):
    """The dB SPL of the loudest 125 ms in either ear, when full scale is 100."""
    return 100 + 10 * np.log10(uniform_filter1d(sound.astype(float) ** 2, 6000, axis=0).max())


def test_a_listener_takes_the_whole_test_by_keyboard_on_a_phone(
    visit, serve, sit, measure, largest_rise, rows, cli, folder, voice
):
    page, played = visit(serve(sit(tones=10, comparisons=2))), []
    expect(page.get_by_text("Levels are relative.")).to_be_visible()
    expect(page.get_by_text("This is no diagnosis.")).to_be_visible()
    assert fits_the_width(page)
    assert page.locator("header").bounding_box()["height"] < 70  # It stays on one line.
    press(page, "Begin the test")

    for ear, onward in (("right", "Test the left ear"), ("left", "Tune the aid")):
        expect(page.locator("#title")).to_have_text(f"{ear.title()} ear")
        assert page.evaluate("sounds.length") == 0
        before = band_area(page, ear)
        page.keyboard.press("p")
        while is_asked(page):
            played.append(measure(take_sound(page)))
            side, _, level = played[-1]
            page.keyboard.press("y" if level > THRESHOLDS[side] else "n")
            if len(played) == 3:  # A reload loses nothing, and is silent.
                is_asked(page)
                played.append(measure(take_sound(page)))
                page.reload()
                press(page, "Resume the test")
                press(page, "Play the beeps")
        assert band_area(page, ear) < before / 2
        press(page, onward)
    assert played.pop(3) == played[3]
    assert largest_rise(played) <= 15
    assert [(r["ear"], float(r["frequency"]), float(r["level"])) for r in rows("tones")] == played

    own = folder.parent / "my voice.wav"
    soundfile.write(own, 0.05 * voice.excerpts[-1], 48_000)
    expect(page.locator("#title")).to_have_text("Tune the aid")
    page.get_by_label("Use my own recording").set_input_files(own)
    expect(page.locator("#recording")).to_have_text("my voice.wav.")
    assert fits_the_width(page)
    press(page, "Play both")
    while is_asked(page):  # This listener likes it quiet.
        a, b = take_sound(page), take_sound(page)
        assert max(np.abs(a).max(), np.abs(b).max()) < 0.9
        likeness = [correlate(a[-96_000:, 0], each).max() for each in voice.excerpts]
        assert np.argmax(likeness) == len(likeness) - 1
        a, b = (np.log(np.square(each).reshape(3, -1).mean(axis=1)).mean() for each in (a, b))
        page.keyboard.press("a" if a < b else "b")
    press(page, "See the result")
    expect(page.locator("#summary")).to_contain_text("softer")
    assert fits_the_width(page)

    assert len(rows("choices")) == 4
    assert cli("infer", *folder.glob("*.csv"), "--out", folder.parent / "same.json").status == 0
    assert (folder.parent / "same.json").read_text() == (folder / "model.json").read_text()
    model = jaxhear.load(folder / "model.json")
    for ear, threshold in THRESHOLDS.items():
        found = getattr(model, ear).hearing.at([500, 1000, 2000, 4000])
        assert np.abs(np.asarray(found) - threshold).mean() < 5


def test_stop_and_escape_silence_what_plays_and_what_is_on_its_way(visit, serve, sit):
    page = visit(serve(sit()))
    page.evaluate("endless = true")
    for stop in (page.locator("#stop").click, lambda: page.keyboard.press("Escape")):
        page.locator("#voice").click()
        until(page, "peak() > 0")
        stop()
        stopped = page.evaluate("meter.context.currentTime")
        until(page, f"meter.context.currentTime > {stopped} + 0.1")
        assert page.evaluate("peak()") == 0

    held = []
    page.route("**/api/sound", lambda route: held.append(route))
    with page.expect_request("**/api/sound"):
        page.locator("#voice").click()
    page.keyboard.press("Escape")
    with page.expect_request_finished():
        held[0].continue_()
    page.wait_for_timeout(200)
    assert page.evaluate("sounds.length") == 2


def test_a_second_tab_can_neither_replay_nor_answer_an_old_tone(visit, serve, sit, rows):
    url = serve(sit(calibration=104.0))
    tabs = []
    for _ in range(3):
        tabs.append(page := visit(url))
        press(page, "Begin the test")
        press(page, "Play the beeps")
        assert is_asked(page)
    expect(page.get_by_text("Full scale is 104 dB")).to_be_visible()
    expect(page.get_by_text("Levels are relative.")).to_be_hidden()
    page.keyboard.press("y")
    assert is_asked(page)
    for page, key in zip(tabs, "np", strict=False):
        page.keyboard.press(key)
        expect(page.get_by_role("alert")).to_contain_text("moved on")
        expect(page.locator("#count")).to_have_text("1 answered")
        assert page.evaluate("sounds.length") == 1
    assert [row["heard"] for row in rows("tones")] == ["1"]


def test_answers_can_be_early_undone_and_redone(visit, serve, sit, measure, largest_rise, rows):
    page, played = visit(serve(sit(comparisons=3))), []

    def hear(key):
        page.keyboard.press(key)
        assert is_asked(page)
        played.append(measure(take_sound(page)))

    def choose(key, then):
        page.keyboard.press(key)
        expect(page.locator("#count")).to_have_text(then)

    press(page, "Begin the test")
    expect(page.locator("#asking")).to_be_visible()
    page.keyboard.press("y")
    expect(page.locator("#remark")).to_contain_text("did not count")
    page.evaluate("endless = true")
    page.keyboard.press("p")
    until(page, "sounds.length")
    played.append(measure(take_sound(page)))
    page.keyboard.press("y")
    expect(page.locator("#remark")).to_contain_text("Noted")
    assert rows("tones") == []
    page.evaluate("endless = source.loop = false")
    expect(page.locator("#count")).to_have_text("1 answered")
    assert is_asked(page)
    played.append(measure(take_sound(page)))

    shares = []
    for _ in range(5):
        hear("n")
        shares.append(page.locator("#progress").evaluate("bar => bar.position"))
    assert np.diff(shares).min() > 0
    before = page.locator("#numbers").text_content()
    hear("y")
    choose("u", then="6 answered")
    assert page.locator("#numbers").text_content() == before
    assert [row["heard"] for row in rows("tones")] == list("100000")
    hear("p")
    assert played[-1] == played[-3]

    press(page, "Tune")
    press(page, "Play both")
    assert is_asked(page)
    choose("a", then="Pair 2 of 3")
    assert is_asked(page)
    choose("u", then="Pair 1 of 3")
    assert rows("choices") == []

    page.evaluate("sounds.length = 0")
    press(page, "Right ear")
    for reply, left in [("dismiss", 6), ("accept", 0)]:
        page.once("dialog", lambda dialog, reply=reply: getattr(dialog, reply)())
        press(page, "Redo this ear")
        expect(page.locator("#count")).to_have_text(f"{left} answered")
        assert len(rows("tones")) == left
    for key in "pnn":
        hear(key)
    assert largest_rise(played) <= 15


def test_a_restart_returns_to_the_ear_and_the_recording(visit, serve, sit, take, voice, tmp_path):
    def resume(title):
        page = visit(serve(sit(tones=3, recording=None)))
        press(page, "Resume the test")
        expect(page.locator("#title")).to_have_text(title)
        return page

    sitting = sit(tones=3)
    take(sitting, "left", flat(20)), take(sitting, "right", flat(20), most=1)
    page = resume("Right ear")
    page.locator("#skip").click()
    expect(page.locator("#title")).to_have_text("Tune the aid")
    page.locator("#skip").dispatch_event("click", {"detail": 2})  # The rest of a double click.

    own, text = tmp_path / "mine.wav", tmp_path / "notes.wav"
    soundfile.write(own, 0.05 * voice.excerpts[-1], 48_000)
    text.write_text("not audio")
    page.get_by_text("Use my own recording").scroll_into_view_if_needed()
    page.evaluate("scrollBy(0, 300)")
    page.get_by_label("Use my own recording").set_input_files(text)
    expect(page.get_by_role("alert")).to_be_in_viewport(ratio=1)
    page.get_by_label("Use my own recording").set_input_files(own)
    expect(page.locator("#recording")).to_have_text("mine.wav.")
    expect(resume("Tune the aid").locator("#recording")).to_have_text("mine.wav.")


def test_an_ear_that_heard_nothing_is_not_called_ready(visit, serve, sit, take):
    sitting = sit(tones=2)
    take(sitting, "left", flat(200))
    page = visit(serve(sitting))
    press(page, "Result")
    expect(page.locator("#title")).to_have_text("Nothing was heard")
    expect(page.get_by_text("Keep the result")).to_be_hidden()

    take(sitting, "right", flat(20))
    press(page, "Result")
    expect(page.locator("#title")).to_have_text("The left ear heard nothing")
    expect(page.locator("#result .notice")).to_contain_text("see a doctor")
    expect(page.locator("#audiogram .left")).to_have_count(0)
    page.once("dialog", lambda dialog: dialog.accept())
    press(page, "Redo the left ear")
    expect(page.locator("#count")).to_have_text("0 answered")


def test_the_result_can_be_heard_and_kept(visit, serve, sit, take, cli, folder, monkeypatch):
    sitting = sit(ceiling=75.0, tones=8)
    take(sitting, "left", flat(47))
    page, heard = visit(serve(sitting)), {}
    press(page, "Result")
    expect(page.locator("#explanation")).to_contain_text("left ear shows a loss across the pitches")
    expect(page.locator("#turned-down")).to_contain_text("turned down")
    for name, button in [("unaided", "Without the aid"), ("aided", "With the aid")]:
        press(page, button)
        until(page, "sounds.length")
        heard[name] = take_sound(page)
    assert loudest(heard["unaided"]) + 3 < loudest(heard["aided"]) < 75.01
    assert heard["aided"][:, 0].std() > 2 * heard["unaided"][:, 0].std()
    np.testing.assert_array_equal(heard["aided"][:, 1], heard["unaided"][:, 1])  # One scale.
    assert fits_the_width(page)

    monkeypatch.chdir(folder.parent)
    for link in page.locator("#keep a").all():
        with page.expect_download() as download:
            link.press("Enter")
        download.value.save_as(download.value.suggested_filename)
    for name, sound in heard.items():
        np.testing.assert_allclose(soundfile.read(f"{name}.wav")[0], sound, atol=1e-6)
    assert imread("audiogram.png").std() > 0
    assert Path("model.json").read_text() == (folder / "model.json").read_text()
    with pytest.warns(UserWarning, match="relative|right ear"):
        table = jaxhear.read_audiogram("audiogram.csv")
    shown = sitting.state("result")["ears"]["left"]["levels"]
    np.testing.assert_allclose(table.left.levels, shown, atol=0.06)

    page.locator("#command").select_text()
    (copied,) = page.evaluate("getSelection().toString()").splitlines()
    program, *arguments = shlex.split(copied)
    assert (program, cli(*arguments).status) == ("jaxhear", 0)
    before, after = (soundfile.read(path)[0] for path in arguments[1:3])
    assert after[:, 0].std() > 2 * before.std() and np.abs(after).max() < 1
