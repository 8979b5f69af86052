"""Checks on the tables of a finite MDP, and on the graph of its transitions."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from tdjax.core.errors import InputError
from tdjax.tracing.tracers import is_traced

# A table stays in NumPy while it is concrete, so that it can be checked under `jit` too.
Table = np.ndarray | Array
TableLike = ArrayLike | Sequence["TableLike"]


def as_table(
    name: str, value: TableLike, shapes: dict[str, tuple[int, ...]] | None = None
) -> Table:
    """A finite array with one of `shapes`. Their keys describe them in an error message."""
    try:
        table = jnp.asarray(value) if is_traced(value) else np.asarray(value, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a rectangular array of numbers.") from None
    if shapes and table.shape not in shapes.values():
        options = " or ".join(f"{label} = {shape}" for label, shape in shapes.items())
        raise InputError(f"{name} has shape {table.shape}. Give it the shape {options}.")
    if not is_traced(table):
        _refuse(name, table, ~np.isfinite(table), "is {:g}. Every entry must be finite.")
    return table


def as_probabilities(name: str, table: Table, unused: Table | bool = False) -> Table:
    """Rows that sum to 1. Rows marked `unused` may hold anything, and become uniform."""
    library = jnp if is_traced((table, unused)) else np
    table = library.where(library.asarray(unused)[..., None], 1 / table.shape[-1], table)
    sums = table.sum(-1)
    if library is np:
        _refuse(name, table, table < 0, "is {:g}. A probability cannot be negative.")
        _refuse(name, sums, abs(sums - 1) > 1e-5, "sums to {:g}, not 1. Divide it by its sum.")
    return table / sums[..., None]


def as_mask(terminal: TableLike, states: int) -> Table:
    """Terminal states as a mask, from a mask or a list of indices."""
    library = jnp if is_traced(terminal) else np
    given = library.atleast_1d(library.asarray(terminal))
    if given.dtype == bool and given.shape == (states,):
        return given
    indices = given.ndim == 1 and (given.dtype.kind in "iu" or not given.size)
    if indices and library is np:
        # Repeated indices suggest a mask of 0s and 1s, which must not be read as indices.
        indices = (
            len(set(given.tolist())) == len(given) and ((given >= -states) & (given < states)).all()
        )
    if not indices:
        raise InputError(
            f"terminal={terminal!r} must be a list of distinct states below {states}, or "
            f"{states} True/False values."
        )
    return library.isin(library.arange(states), given % states)


def check_coverage(target: Table, behavior: Table) -> None:
    if not is_traced((target, behavior)):
        _refuse(
            "target",
            target,
            (target > 0) & (behavior == 0),
            "is {:g}, but the behavior never takes that action there. Give it some probability "
            "in behavior, or none in target.",
        )


def find_endless_and_separate_states(
    transitions: Table, target: Table, terminal: Table, start: Table, discount: Table
) -> tuple[int | None, tuple[int, ...] | None]:
    """A state whose undiscounted return never ends, and two states from different closed classes.

    Neither can be found in traced tables, except that without terminal states no return ends.
    """
    undiscounted = not is_traced(discount) and discount == 1
    if is_traced((transitions, target, terminal, start)):
        return 0 if undiscounted and not is_traced(terminal) and not terminal.any() else None, None
    edges = ((transitions > 0) & (target > 0)[..., None]).any(1) & ~terminal[:, None]
    endless = (int(each[0]) for each in _closed_classes(edges) if not terminal[each[0]])
    restarting = edges | np.outer(terminal, start > 0)
    separate = tuple(int(each[0]) for each in _closed_classes(restarting))
    return next(endless, None) if undiscounted else None, separate[:2] if separate[1:] else ()


def _closed_classes(edges: Table) -> list[np.ndarray]:
    """The sets of states that a chain, once inside, never leaves."""
    if len(edges) > 128:
        from scipy.sparse.csgraph import connected_components

        label = connected_components(edges, connection="strong")[1]
    else:  # This takes far less time than importing SciPy's graphs.
        reaches = edges | np.eye(len(edges), dtype=bool)
        for _ in range(len(edges).bit_length()):
            reaches = np.matmul(reaches, reaches, dtype=np.float32) > 0
        label = (reaches & reaches.T).argmax(1)
    transient = label[(edges & (label[:, None] != label)).any(1)]
    return [np.flatnonzero(label == each) for each in np.setdiff1d(label, transient)]


def _refuse(name: str, values: Table, bad: Table, complaint: str) -> None:
    if np.any(bad):
        index = np.unravel_index(np.argmax(bad), np.shape(bad))
        place = f"[{', '.join(map(str, index))}]" if index else ""
        raise InputError(f"{name}{place} {complaint.format(values[index])}")
