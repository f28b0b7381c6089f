"""The attack and release times that the manual gives, as ANSI S3.22 measures them."""

import numpy as np
import pytest

import jaxhear

RATE = 16000


def milliseconds_to_settle(levels, tolerance):
    return np.flatnonzero(np.abs(levels - levels[-1]) > tolerance)[-1] + 1


def test_the_default_attack_and_release_times():
    time = np.arange(5 * RATE) / RATE
    level = np.where((time >= 1.5) & (time < 2.5), 90, 55)
    tone = np.sqrt(2) * 10 ** ((level - 100) / 20) * np.sin(2 * np.pi * 2000 * time)
    output = jaxhear.process(jaxhear.Compensator(jaxhear.Audiogram.standard("N3"), RATE), tone)
    levels = 10 * np.log10(np.square(np.asarray(output)).reshape(-1, RATE // 1000).mean(axis=1))
    assert milliseconds_to_settle(levels[1500:2450], 3) == pytest.approx(5, abs=1)
    assert milliseconds_to_settle(levels[2500:4900], 4) == pytest.approx(416, abs=4)
