"""Take a scene of the Clarity enhancement challenges to the file that their scorer reads.

python clarity_scene.py SCENES_FOLDER SCENE listeners.json LISTENER OUTPUT_FOLDER

The samples have 16 bits, as a submission and the second challenge's scorer need. In a folder named
amplified_signals they are floats: the third challenge's scorer looks there, and scales nothing.
"""

import sys
from pathlib import Path

import numpy as np

import jaxhear


def enhance(scenes: str, scene: str, listeners: str, listener: str, folder: str) -> Path:
    # A stereo file for each of the front, middle and rear microphones.
    files = [jaxhear.read_audio(Path(scenes, f"{scene}_mix_CH{n}.wav")) for n in (1, 2, 3)]
    microphones = np.stack([file.samples[:, ear] for ear in (0, 1) for file in files], axis=1)
    rate = files[0].sample_rate

    # Full scale is 100 dB SPL, and in a submission no peak may reach that.
    ears = jaxhear.read_audiogram(listeners, listener)
    aid = jaxhear.BinauralAid(ears, rate, canceller=False, limit=99.9, reference_level=100.0)
    output = Path(folder, f"{scene}_{listener}_HA-output.wav")
    output.parent.mkdir(parents=True, exist_ok=True)
    subtype = "FLOAT" if output.absolute().parent.name == "amplified_signals" else "PCM_16"
    jaxhear.write_audio(output, jaxhear.process(aid, microphones), rate, subtype)
    return output


if __name__ == "__main__":
    if len(sys.argv) != 6:
        sys.exit(__doc__)
    print("Wrote", enhance(*sys.argv[1:]))
