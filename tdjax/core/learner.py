"""The contract that every learner keeps."""

import abc
import warnings
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, DTypeLike, Float

from tdjax.core.checks import check_count, check_range, is_traced
from tdjax.core.errors import InputError, TdjaxWarning
from tdjax.core.precision import float_dtype, full_precision
from tdjax.core.sparse import as_features
from tdjax.core.transition import Transition

_MOST_ROUNDING = 0.02


class Estimate(eqx.Module):
    """A linear value function: `weights` is θ, and `value(features)` is φ·θ."""

    weights: Float[Array, " feature"]

    def value(self, features: Float[ArrayLike, "*states feature"]) -> Float[Array, "*states"]:
        """The value of each state. The features may be `Sparse`."""
        return predict(features, self.weights)


def predict(features: Any, weights: Float[Array, " feature"]) -> Float[Array, "*states"]:
    if weights.ndim != 1:
        raise InputError(
            f"This is a batch of estimates, with weights shaped {weights.shape}. Read each inside "
            "the vmap, or with jax.vmap(lambda estimate: estimate.value(features))."
        )
    features = as_features(features, weights.dtype)
    if features.shape[-1:] != weights.shape[-1:]:
        raise InputError(
            f"The features have shape {features.shape}, but the estimate was fitted to "
            f"{weights.shape[-1]} features. Put them on the last axis."
        )
    with full_precision():
        return features @ weights


def warn_if_rounded(rounding: Any, name: str) -> None:
    if not is_traced(rounding) and (count := int(np.sum(np.asarray(rounding) > _MOST_ROUNDING))):
        runs = f" in {count:,} of {rounding.size:,} runs" * (rounding.size > 1)
        first = "Enable float64 (jax_enable_x64), scale" if rounding.dtype.itemsize < 8 else "Scale"
        warnings.warn(
            f"{name} may have lost its accuracy to {rounding.dtype} rounding{runs}, as its "
            f"features are large or dependent, or its trace large. {first} the features to about "
            "1, lower initial_scale or lam, set trace_cap, or use BatchLSTD.",
            TdjaxWarning,
            stacklevel=4,
        )


class Learner(eqx.Module):
    """A learner: hyperparameters as fields, and a pure `step`.

    Subclass it, write `init` and `step`, and `td.run`, `td.fit` and `td.sweep` take it as they
    take the built-in ones. The state is any pytree of arrays that keeps its shapes and dtypes.
    """

    @abc.abstractmethod
    def init(
        self,
        num_features: int,
        *,
        weights: Float[ArrayLike, " feature"] | None = None,
        dtype: DTypeLike | None = None,
    ) -> Any:
        """The state before any data. `weights` gives a warm start."""

    @abc.abstractmethod
    def step(self, state: Any, transition: Transition) -> Any:
        """The state after one more transition."""

    def estimate(self, state: Any) -> Estimate:
        """Read the value function out of a state. By default this is `state.weights`."""
        if not hasattr(state, "weights"):
            raise InputError(
                f"The state is a {type(state).__name__} with no .weights. Use a NamedTuple with "
                "that field, or write estimate(state) to return td.Estimate(weights)."
            )
        return Estimate(state.weights)


def initial_weights(
    num_features: int, weights: ArrayLike | None, dtype: DTypeLike | None
) -> Float[Array, " feature"]:
    """θ₀ from the arguments of `init`."""
    num_features = check_count("num_features", num_features)
    dtype = dtype or float_dtype(weights)
    if weights is None:
        return jnp.zeros(num_features, dtype)
    check_range("weights", weights)
    weights = jnp.asarray(weights, dtype)
    if weights.shape != (num_features,):
        raise InputError(
            f"weights has shape {weights.shape}. Give one weight a feature: ({num_features},)."
        )
    return weights
