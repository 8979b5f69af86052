"""A table of sensor readings, as the transitions of a `Horde` that predicts them."""

from collections.abc import Sequence

import numpy as np

from tdjax.core.checks import check_range
from tdjax.core.errors import InputError, warn_of
from tdjax.core.transition import Transition, as_stack
from tdjax.data.batch_map import BatchMap
from tdjax.data.steps import Log
from tdjax.data.table.options import Name, Names
from tdjax.data.table.read import Source, read_table

# The next readings are those of the next row, and there is no policy or termination, whatever the
# columns are called.
_NO_ROLES = ("next_features", "terminated", "truncated", "done", "behavior_prob", "target_prob")


def from_signals(
    readings: Source,
    signals: str | Sequence[str],
    horizons: float | Sequence[float],
    *,
    features: Names = None,
    feature_map: BatchMap | None = None,
    order_by: Name = None,
    episode: Names = None,
) -> Transition:
    """Transitions on which a `td.Horde` predicts each signal over each horizon.

    For the horizon h, the discount is γ = 1 − 1/h, and the reward is the signal's next reading
    times 1 − γ. A prediction is then a weighted mean of the readings to come, in the signal's own
    units. Prediction i·len(horizons) + j is that of signal i over horizon j.

    Args:
        readings: a DataFrame or a file, with a row for each time. The rows count as evenly spaced.
        signals: the names of the columns to predict.
        horizons: how many rows ahead each prediction looks, on average. 1 is the next reading.
        features: the columns to predict from. By default they are the signals.
        feature_map: a map of a batch of those columns. Without one they are used as they are, with
            no constant.
        order_by: a column of times, if the rows are not in order.
        episode: a column that tells separate recordings apart. No trace or return crosses them.

    >>> import tdjax as td
    >>> readings = {"heat": [20, 22, 26], "load": [1, 3, 5]}
    >>> steps = td.data.from_signals(readings, ["heat", "load"], horizons=[1, 2])
    >>> steps.reward[0].tolist(), steps.discount[0].tolist()
    ([22.0, 11.0, 3.0, 1.5], [0.0, 0.5, 0.0, 0.5])
    """
    names, spans = [signals] if isinstance(signals, str) else list(signals), np.ravel(horizons)
    if not (names and spans.size) or len(set(names)) < len(names):
        raise InputError("Give at least one horizon, and at least one signal. Name each only once.")
    check_range("horizons", spans, 1)

    def read(columns: Names) -> Log:
        roles = {"reward": names[0], "order_by": order_by, "episode": episode}
        roles |= dict.fromkeys(_NO_ROLES, "none")
        try:
            return read_table(readings, features=columns, ends="truncated", **roles)  # pyright: ignore[reportArgumentType]
        except InputError as error:
            raise InputError(str(error).replace("--reward", "signals")) from None

    predicted = read(names)
    inputs = predicted if features is None else read(features)
    if missing := [name for name in names if name not in predicted.columns]:
        raise InputError(
            f"The signal {missing[0]!r} is not one column of numbers. Name each signal's column "
            "in full, and turn words or lists into columns of their own first."
        )
    warn_of(list(dict.fromkeys(predicted.warnings + inputs.warnings)), 2)
    following = predicted.steps.next_observations[:, list(map(predicted.columns.index, names))]
    rewards = (following[..., None] / spans).reshape(len(following), -1)
    discounts = np.tile(1 - 1 / spans, len(names))[None]
    steps = inputs.steps.transitions(feature_map, 1.0)._replace(reward=rewards, discount=discounts)
    return as_stack(steps, with_columns=True)
