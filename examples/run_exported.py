"""Run the file that `jaxhear export` wrote over a recording, with JAX and no jaxhear.

python run_exported.py aid.npz IN.wav OUT.wav

It needs `pip install jax flatbuffers`. The output is on the scale of the input, so it can be loud,
and it lags by the file's `latency`.
"""

import sys

import jax
import numpy as np
from scipy.io import wavfile


def run(path: str, audio: np.ndarray, sample_rate: int) -> np.ndarray:
    with np.load(path) as file:
        if sample_rate != file["sample_rate"]:
            raise ValueError(f"{path} runs at {file['sample_rate']} Hz, not {sample_rate} Hz.")
        exported = jax.export.deserialize(bytearray(file["step"]))
        *state_types, block = exported.in_avals
        state = [file[f"state_{index}"] for index in range(len(state_types))]
    if audio.dtype.kind != "f" or audio.shape[1:] != block.shape[1:]:
        raise ValueError(f"{path} takes floats in blocks of shape {block.shape}.")

    step, size, outputs = jax.jit(exported.call), block.shape[0], []
    silence = np.zeros((-len(audio) % size, *block.shape[1:]))
    for samples in np.concatenate([audio, silence]).reshape(-1, *block.shape):
        state, output = step(state, samples.astype(block.dtype))
        outputs.append(output)
    return np.concatenate(outputs)[: len(audio)]


if __name__ == "__main__":
    if len(sys.argv) != 4:
        sys.exit(__doc__)
    rate, recording = wavfile.read(sys.argv[2])
    if recording.dtype.kind == "i":
        recording = recording / -float(np.iinfo(recording.dtype).min)
    wavfile.write(sys.argv[3], rate, run(sys.argv[1], recording, rate))
