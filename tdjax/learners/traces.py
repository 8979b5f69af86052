"""Eligibility traces: how they grow, and how an episode's end cuts them."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from tdjax.core.sparse import dense, is_sparse
from tdjax.core.transition import Transition, ends_episode
from tdjax.numerics.precision import trace_ceiling


def accumulate_trace(
    trace: Float[Array, "*feature"],
    decay: Float[Array, ""],
    features: Float[Array, "*feature"],
    *,
    replacing: bool = False,
) -> Float[Array, "*feature"]:
    """The next eligibility trace, e z + φ.

    A run of large ratios can overflow a trace, which does no harm while the TD errors are 0. So an
    entry that nears overflow is held at a huge finite number until a decay of 0 clears it. Zero
    times the trace is then 0, where zero times infinity would be NaN.

    Args:
        trace: z, the trace so far.
        decay: e, which is γλρ of the step before, and 0 at an episode's start.
        features: φ, or whatever else the trace accumulates.
        replacing: if true, each entry becomes max(e z, φ). Features may be negative, so the
            maximum is by magnitude.

    >>> import jax.numpy as jnp, tdjax as td
    >>> trace, features = jnp.array([1.0, 1.0]), jnp.array([0.0, 1.0])
    >>> print(td.accumulate_trace(trace, 0.5, features))
    [0.5 1.5]
    >>> print(td.accumulate_trace(trace, 0.5, features, replacing=True))
    [0.5 1. ]
    """
    decayed = decay * trace
    if is_sparse(trace):  # At λ = 0 an empty vector stands in for the old trace.
        return decayed + features
    ceiling = trace_ceiling(trace.dtype)
    limit = jnp.where(decay > 0, ceiling / jnp.maximum(decay, 1), jnp.inf)
    if replacing:
        features = dense(features, trace.dtype)
        updated = jnp.where(jnp.abs(decayed) > jnp.abs(features), decayed, features)
    else:
        updated = decayed + features
    return jnp.where(jnp.abs(trace) >= limit, ceiling, updated)


def zero_at_episode_end(value: ArrayLike, transition: Transition) -> Float[Array, "*steps"]:
    """`value`, or 0 if the transition ends an episode. Applied to λ, this gives λ′."""
    return jnp.where(ends_episode(transition), 0.0, value)
