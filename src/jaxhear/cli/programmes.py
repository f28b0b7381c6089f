"""The plot of `process --plot`. A stream gives only audio, so the file is heard again for it."""

import itertools
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np
import soxr

from jaxhear.aid.programme import KINDS
from jaxhear.core.driver import run
from jaxhear.io.audio import AudioFile
from jaxhear.io.files import write_figure
from jaxhear.io.rendering import Route
from jaxhear.plots.programme import programme_figure

_BLOCKS, _STRIDE = 256, 8  # In each call, and between the points that are drawn.


def with_programmes(routes: Sequence[Route]) -> dict[str, Route]:
    """The routes whose aids have a programme, by a title for each. Raises if none has."""
    found = {
        f"Output channel {index}" if len(routes) > 1 else "The kind of scene": route
        for index, route in enumerate(routes)
        if getattr(_inside(route.processor), "programme", None)
    }
    if not found:
        raise ValueError(
            "--plot draws an aid's programme, and this device has none. Leave out --no-denoise, "
            "or for a saved aid give --programme auto."
        )
    return found


def draw(path: Path, file: AudioFile, routes: Sequence[Route]) -> None:
    """Write the figure of each aid's posterior over the kinds of scene."""
    settings = {title: _settings(file, route) for title, route in with_programmes(routes).items()}
    write_figure(path, programme_figure(KINDS, settings))


def _inside(either: Any) -> Any:
    """The aid in a `FeedbackLoop`, or its output in the loop's."""
    return getattr(either, "device", either)


def _settings(file: AudioFile, route: Route) -> tuple[np.ndarray, Any]:
    device, parts = route.processor, []
    state = eqx.filter_jit(lambda device: device.init())(device)
    for blocks in _pieces(file, route):
        state, setting = _advance(device, state, blocks)
        parts.append(setting)
    setting = jax.tree.map(lambda *each: np.concatenate(each)[::_STRIDE], *parts)
    times = np.arange(len(setting.suppressor)) * _STRIDE * device.block_size / device.sample_rate
    within = times <= file.length / file.sample_rate
    return times[within], jax.tree.map(lambda x: x[within], setting)


@eqx.filter_jit
def _advance(device: Any, state: Any, blocks: Any) -> tuple[Any, Any]:
    state, outputs = run(device, blocks, state=state)
    return state, _inside(outputs).programme


def _pieces(file: AudioFile, route: Route) -> Iterator[np.ndarray]:
    """The route's input at its device's rate, `_BLOCKS` at a time, and then filled with zeros."""
    device, width = route.processor, len(route.channels)
    resampler = soxr.ResampleStream(file.sample_rate, device.sample_rate, width)
    size, waiting = _BLOCKS * device.block_size, np.zeros((0, width), np.float32)
    chunks = (np.ascontiguousarray(chunk[:, route.channels]) for chunk in file.chunks())
    chunks = (resampler.resample_chunk(chunk * route.gain_before) for chunk in chunks)
    for chunk in itertools.chain(chunks, [np.zeros((size, width), np.float32)]):
        waiting = np.vstack([waiting, chunk])
        while len(waiting) >= size:
            yield waiting[:size].reshape(_BLOCKS, device.block_size, *device.sample_shape)
            waiting = waiting[size:]
