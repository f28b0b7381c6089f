"""What each model saved in format 1 gives for one input. On a release it prints sounds.json."""

import json
from pathlib import Path

import jax
import numpy as np

import jaxhear

SAVED = Path(__file__).parents[1] / "io/format_1"
RECORDED = [json.loads(file.read_text()) for file in Path(__file__).parent.rglob("sounds.json")]
"""For each release, the sound of each model that it could open."""


def sample_of(outputs):
    """About 60 values of the first field of the outputs, which is the audio of a processor."""
    values = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(outputs[0])])
    values = values[:: -(-len(values) // 60)]
    return np.abs(values) if np.iscomplexobj(values) else values


def recruited():
    """The sound of the one saved processor that is no case of the contract."""
    noise = np.random.default_rng(0).normal(0, 0.05, 1536)
    return sample_of([jaxhear.process(jaxhear.load(SAVED / "RecruitingRestoration.json"), noise)])


if __name__ == "__main__":
    from tests.contract.test_contract import CASES, draw

    jax.config.update("jax_enable_x64", True)
    runs = {name: jaxhear.run(jaxhear.load(SAVED / f"{name}.json"), draw(name)) for name in CASES}
    samples = {name: sample_of(run[1]) for name, run in runs.items()}
    samples["RecruitingRestoration"] = recruited()
    sounds = {name: [float(f"{x:.7g}") for x in values] for name, values in samples.items()}
    print(json.dumps(sounds).replace("], ", "],\n "))
