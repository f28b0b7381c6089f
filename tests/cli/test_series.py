import json

import jax
import numpy as np
import pytest
import scipy.signal
from statsmodels.tsa.statespace.sarimax import SARIMAX

from jaxhear.models.tvar.series import analyse_series

pytestmark = pytest.mark.usefixtures("optimised")

LENGTH, STEPS, ORDERS = 600, 5, [1, 2, 3, 4]


def noisy_ar3(rng):
    """The series, with a twentieth of it missing, and its future."""
    x = scipy.signal.lfilter([1], [1, -1.2, 0.9, -0.5], rng.normal(size=LENGTH + STEPS + 100))[100:]
    y = 25 + x + 0.5 * rng.normal(size=len(x))
    return np.where(rng.random(LENGTH) < 0.05, np.nan, y[:LENGTH]), y[LENGTH:]


def run(cli, tmp_path, values, *options):
    rows = [f"{t},{'' if np.isnan(v) else v}" for t, v in enumerate(values)]
    (tmp_path / "in.csv").write_text("\n".join(["time,cost in $ or $", *rows]))
    orders = [] if "--orders" in options else ["--orders", "1-3,4"]
    return cli("series", tmp_path / "in.csv", *orders, "--forecast", STEPS, *options)


def test_it_finds_the_order_in_any_units(cli, tmp_path):
    values, _ = noisy_ar3(np.random.default_rng(0))
    plain, scaled = (
        json.loads(run(cli, tmp_path, y, "--json").out) for y in (values, 1e3 + 1e-6 * values)
    )
    assert plain["order"] == scaled["order"] == 3
    assert min(plain["free_energy"], key=plain["free_energy"].get) == "3"
    peer = SARIMAX(values - np.nanmean(values), order=(3, 0, 0), measurement_error=True)
    likeliest = peer.fit([1.2, -0.9, 0.5, 0.25, 1.0], disp=False)
    assert (np.abs(plain["coefficients"] - likeliest.params[:3]) < likeliest.bse[:3]).all()
    mean, sd = (1e6 * np.array(scaled["forecast"][key]) for key in ("mean", "sd"))
    np.testing.assert_allclose([mean - 1e9, sd], list(plain["forecast"].values()), rtol=1e-3)


def test_it_prints_and_plots(cli, tmp_path):
    result = run(
        cli, tmp_path, noisy_ar3(np.random.default_rng(1))[0], "--plot", tmp_path / "a.png"
    )
    assert result.status == 0
    assert "order 3" in result.out
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("line", [(0, 0), (7.5, 0), (3, 0.5)])
def test_a_constant_or_a_trend_is_continued(cli, tmp_path, line):
    values = line[0] + line[1] * np.arange(LENGTH + STEPS)
    result = json.loads(run(cli, tmp_path, values[:LENGTH], "--json").out)
    np.testing.assert_allclose(result["forecast"]["mean"], values[LENGTH:], atol=0.01)


@pytest.mark.slow
def test_forecast_intervals_are_calibrated():
    rng, scores = np.random.default_rng(2), []
    with jax.enable_x64():
        for _ in range(20):
            values, future = noisy_ar3(rng)
            mean, variance = analyse_series(values, ORDERS, STEPS).forecast
            scores.append((future - mean) / np.sqrt(variance))
    assert np.sqrt(np.mean(np.square(scores))) == pytest.approx(1, abs=0.25)


@pytest.mark.parametrize(
    ("length", "options", "message"),
    [
        (5, [], "at least 8"),
        (20, ["--orders", "30"], "at least 32"),
        (20, ["--orders", "6-1"], "--orders"),
        (20, ["--orders", "0-999999999999"], "--orders"),
        (20, ["--plot", "a.txt"], "figure format"),
    ],
)
def test_mistakes_get_one_message(cli, tmp_path, length, options, message):
    result = run(cli, tmp_path, np.sin(np.arange(length)), *options)
    assert (result.status, result.out) == (1, "")
    assert message in result.err
