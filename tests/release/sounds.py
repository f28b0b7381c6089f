"""What each model saved in format 1 gives for one input. Running this on a release records it."""

import json
from pathlib import Path

import jax
import numpy as np

import jaxhear

SAVED = Path(__file__).parents[1] / "io/format_1"
RECORDED = Path(__file__).with_name("sounds.json")


def sample_of(outputs):
    """About 60 values of the first field of the outputs, which is the audio of a processor."""
    values = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(outputs[0])])
    values = values[:: -(-len(values) // 60)]
    return np.abs(values) if np.iscomplexobj(values) else values


if __name__ == "__main__":
    from tests.contract.test_contract import CASES, draw

    jax.config.update("jax_enable_x64", True)
    runs = {name: jaxhear.run(jaxhear.load(SAVED / f"{name}.json"), draw(name)) for name in CASES}
    sounds = {name: [float(f"{x:.7g}") for x in sample_of(run[1])] for name, run in runs.items()}
    RECORDED.write_text(json.dumps(sounds).replace("], ", "],\n ") + "\n")
