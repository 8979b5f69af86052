"""The saved states of the learners of online prediction must open in every later release.

`python tests/test_stored_online.py` writes the file, and never replaces it.
"""

import jax
import numpy as np
from helpers import ROOT, rows, stream, trees_close

import tdjax as td

PATH = ROOT / "tests/data/format-2/online_states.nc"
STEPS = stream(steps=8, off_policy=False)
MANY = STEPS._replace(reward=STEPS.features, discount=np.outer(STEPS.discount, [1, 0.5, 1]))
RUNS = {
    "Averaged": (td.Averaged(td.ObGD(0.5), burn_in=1, intervals=True), STEPS),
    "Horde": (td.Horde(td.IntentionalTD(0.5)), MANY),
    "QuantileTD": (td.QuantileTD(3, alpha=0.1), STEPS),
}


def states(steps):
    return {name: td.run(each, rows(data, slice(steps))) for name, (each, data) in RUNS.items()}


def test_each_goes_on_from_its_state():
    stored = td.load(PATH, like={name: each.init(3) for name, (each, _) in RUNS.items()})
    went_on = {
        name: td.run(each, rows(data, slice(4, None)), stored[name])
        for name, (each, data) in RUNS.items()
    }
    trees_close(went_on, states(8), rtol=1e-9, atol=1e-12)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    td.save(states(4), PATH)
