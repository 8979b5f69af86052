"""A stack of `Transition`s as a log, so that `td.evaluate` takes what the other readers give."""

from collections.abc import Mapping

import jax
import numpy as np

from tdjax.core.errors import InputError
from tdjax.core.sparse import Sparse
from tdjax.core.transition import Transition, as_stack
from tdjax.data.steps import Log, Steps
from tdjax.data.table import limits


def log_of_transitions(
    transitions: Transition, discount: float | None, options: Mapping[str, object]
) -> Log:
    """One-hot `Sparse` features become discrete states, and any others become columns.

    `options` are those for reading a table, of which there may be none.
    """
    for name in options:
        raise InputError(
            f"{name} says how to read a table, but a Transition already holds its features, "
            "ratios and ends. Leave it out."
        )
    data = jax.tree.map(np.asarray, as_stack(transitions, axes=(1, 2)))
    is_last = data.last | (data.discount == 0)
    is_last[..., -1] = True
    leading = is_last.ndim
    data = jax.tree.map(lambda x: x.reshape(-1, *x.shape[leading:]), data._replace(last=is_last))
    terminated = data.discount == 0
    own = data.discount[~terminated]
    if len(own) and not np.allclose(own, own[0] if discount is None else discount, 1e-6, 0):
        raise InputError(
            f"The Transition's discounts lie from {own.min():g} to {own.max():g}, but the discount "
            f"is {discount}. Give one discount to both, with 0 only where an episode terminates."
        )

    here, there, labels = data.features, data.next_features, None
    if _is_one_hot(here, np.ones_like(terminated)) and _is_one_hot(there, ~terminated):
        here = here.indices[:, 0]
        both = [here, np.where(terminated, here, there.indices[:, 0])]
        seen, codes = np.unique(np.concatenate(both), return_inverse=True)
        (here, there), labels, columns = np.split(codes, 2), list(map(str, seen)), ["state"]
    else:
        limits.check_shape("The Transition", *here.shape)
        here, there = _as_dense(here), _as_dense(there)
        there = np.where(terminated[:, None], here, there)
        columns = [f"features[{entry}]" for entry in range(here.shape[1])]
    rewards, rho = data.reward.astype(float), data.rho.astype(float)
    steps = Steps(here, rewards, there, terminated, data.last & ~terminated, rho)
    return Log(steps, columns, labels, [f"Read a Transition of {len(rewards):,} steps."])


def _as_dense(features: np.ndarray | Sparse) -> np.ndarray:
    if not isinstance(features, Sparse):
        return features.astype(float)
    indices, dense = np.asarray(features.indices), np.zeros(features.shape)
    values = np.where(indices < 0, 0, 1 if features.values is None else np.asarray(features.values))
    np.add.at(dense, (np.arange(len(dense))[:, None], indices.clip(max=features.size - 1)), values)
    return dense


def _is_one_hot(features: object, used: np.ndarray) -> bool:
    if not isinstance(features, Sparse) or features.indices.shape[1] != 1:
        return False
    are_ones = features.values is None or (np.asarray(features.values)[used] == 1).all()
    return bool(are_ones and (np.asarray(features.indices)[used] >= 0).all())
