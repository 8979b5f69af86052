"""Running a theory method in float64, and telling whether rounding decides its result."""

import warnings
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Bool

from tdjax.core.errors import TdjaxWarning
from tdjax.mdp.gauges import Gauges
from tdjax.mdp.model import Model
from tdjax.numerics.precision import full_precision, is_float
from tdjax.tracing.tracers import is_traced

Result = TypeVar("Result")

_TOLERANCE = 0.01


def precisely(function: Callable[..., Result], mdp: Model, *arguments: Any) -> Result:
    """`function(mdp, *arguments)` in the MDP's dtype. It works in float64 unless it is traced."""
    with full_precision():
        if is_traced((mdp, arguments)):
            return function(mdp, *arguments)
        # The tables may be constants in a function that is being traced.
        with jax.enable_x64(True), jax.core.eval_context():  # pyright: ignore[reportAttributeAccessIssue]
            return _narrowed(function(_widened(mdp), *arguments), mdp.dtype)


def sure(function: Callable[..., Result]) -> Callable[..., tuple[Result, bool]]:
    """Adapt to `checked` a function that has no doubts of its own."""
    return lambda *arguments: (function(*arguments), False)


def checked(
    name: str,
    gauges: Callable[[Model, Result], Gauges],
    function: Callable[..., tuple[Result, Bool[ArrayLike, ""]]],
    mdp: Model,
    *arguments: Any,
) -> Result:
    """As `precisely`, for a function that also says whether it has doubts about its result.

    It warns if there are any, or if the result changes with the last digit of the tables.
    """
    result, doubtful = precisely(function, mdp, *arguments)
    if is_traced((mdp, arguments)):
        return result
    other = precisely(function, _nudged(mdp), *arguments)[0]
    with jax.core.eval_context():  # pyright: ignore[reportAttributeAccessIssue]
        pairs = zip(gauges(mdp, result), gauges(mdp, other))
    if doubtful or not all(_agree(*first, second, mdp.dtype) for first, (second, _) in pairs):
        first = "Enable float64 (jax_enable_x64), centre" if mdp.dtype.itemsize < 8 else "Centre"
        warnings.warn(
            f"{name} may be rounding noise, because {mdp.dtype} is too coarse for this MDP: its "
            "features are nearly dependent, some of its states or transitions are extremely rare, "
            f"or its equations are nearly singular. {first} the features or use fewer, merge the "
            "rarest states, or lower the discount.",
            TdjaxWarning,
            stacklevel=4,
        )
    return result


def _agree(first: ArrayLike, source: ArrayLike, second: ArrayLike, dtype: np.dtype) -> bool:
    first, second = np.asarray(first, float), np.asarray(second, float)
    if not (np.isfinite(first).all() and np.isfinite(second).all()):
        return False
    allowed = _TOLERANCE * np.abs(first).max() + np.finfo(dtype).eps ** 0.5 * np.abs(source).max()
    return bool(np.abs(first - second).max() <= allowed)


def _widened(mdp: Model) -> Model:
    """The MDP in float64, with rows that sum to 1 there. The features show how it was rounded."""

    def rows(table: ArrayLike) -> np.ndarray:
        table = np.asarray(table, float)
        return table / table.sum(-1, keepdims=True)

    return _with_tables(
        mdp,
        **{
            name: rows(getattr(mdp, name))
            for name in ("transitions", "target", "behavior", "start")
        },
        **{name: np.asarray(getattr(mdp, name), float) for name in ("rewards", "discount")},
    )


def _narrowed(result: Result, dtype: np.dtype) -> Result:
    """The result with its JAX arrays in `dtype`. A part without any is not taken apart."""

    def has_no_arrays(part: Any) -> bool:
        return not any(
            isinstance(leaf, jax.Array) and is_float(leaf) for leaf in jax.tree.leaves(part)
        )

    def narrow(part: Any) -> Any:
        return part if has_no_arrays(part) else jnp.asarray(np.asarray(part).astype(dtype))

    with np.errstate(over="ignore"):  # `checked` reports an overflow.
        return jax.tree.map(narrow, result, is_leaf=has_no_arrays)


def _nudged(mdp: Model) -> Model:
    """The MDP as another rounding might have left it. Whole numbers stay, and equals stay equal."""

    def nudge(table: ArrayLike) -> np.ndarray:
        table = np.asarray(table)
        up = np.bitwise_count(table.view(f"u{table.itemsize}")) % 2 == 1
        moved = np.nextafter(table, np.where(up, np.inf, -np.inf).astype(table.dtype))
        return np.where((table % 1 == 0) & (np.abs(np.spacing(table)) < 1), table, moved)

    names = ("transitions", "target", "behavior", "features", "discount")
    return _with_tables(mdp, **{name: nudge(getattr(mdp, name)) for name in names})


def _with_tables(mdp: Model, **tables: Any) -> Model:
    return Model(**{name: getattr(mdp, name) for name in Model.__dataclass_fields__} | tables)
