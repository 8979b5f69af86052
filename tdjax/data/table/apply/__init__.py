"""From a sheet and its layout to a `Log`. Nothing here guesses: what does not fit is refused."""

import numpy as np

from tdjax.data.steps import Log
from tdjax.data.table.apply.policies import read_policies
from tdjax.data.table.apply.states import read_states
from tdjax.data.table.apply.steps import read_steps
from tdjax.data.table.layout import Layout
from tdjax.data.table.sheet import Sheet


def apply(sheet: Sheet, layout: Layout, compact: bool = False) -> Log:
    ratios, actions = read_policies(sheet, layout)
    (steps, labels), states = read_steps(sheet, layout), read_states(sheet, layout)
    sheet.computed.clear()  # Make room for the observations.
    if not compact:
        here, there = np.asarray(steps.observations), np.asarray(steps.next_observations)
        steps = steps._replace(observations=here, next_observations=there)
    steps = steps._replace(rho=ratios)
    return Log(steps, states.names, labels, layout.notes, actions, states.words)
