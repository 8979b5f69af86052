"""The contract between a problem and the sweep engine."""

import abc
from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from tdjax.core.checks import check_count
from tdjax.core.contract import initial_state
from tdjax.core.errors import InputError, check_choice
from tdjax.core.learner import Estimate
from tdjax.core.precision import float_dtype, full_precision
from tdjax.core.random import Seed, as_seed
from tdjax.core.stepping import take_step
from tdjax.core.transition import ActionTransition, Transition

Metric = Callable[..., Float[Array, ""]]

# A run whose predictions exceed every true and initial value by this factor has diverged.
BLOW_UP = 1e3


class Stream(eqx.Module):
    """The inputs of one run, made piece by piece. `start` is the cursor before the first."""

    start: Any
    # A stream with a loop over its steps is quicker seed by seed than under `vmap`.
    sequential: ClassVar[bool] = True

    @abc.abstractmethod
    def take(self, cursor: Any, steps: int) -> tuple[Any, Any]:
        """The cursor after `steps` more steps, and a stack of their inputs.

        How a run is cut into pieces must not change it.
        """


class Problem(eqx.Module):
    """What a sweep runs learners on.

    A fixed problem defines `num_features` and `stream`. A family of random problems defines
    `draw`, which returns a fixed one.
    """

    metrics: ClassVar[Mapping[str, Metric]] = {}
    # What a curve shows in place of a metric that is too noisy to read at one step.
    curve_metrics: ClassVar[Mapping[str, Metric]] = {}
    # For a metric that can lack a value, and then holds NaN: when that is.
    undefined_when: ClassVar[Mapping[str, str]] = {}
    score_name: ClassVar[str] = "error"
    higher_is_better: ClassVar[bool] = False
    default_window: ClassVar[float | None] = None

    def draw(self, seed: Seed = 0) -> "Problem":
        """The problem that `seed` faces."""
        return self

    def sample(self, steps: int, seed: Seed = 0, *, target_prob: bool = False) -> Any:
        """The first `steps` transitions that `seed` sees, here and in every sweep.

        With `target_prob` they are `ActionTransition`s.
        """
        items = _sample(self, as_seed(seed), check_count("steps", steps))
        plain = isinstance(items, ActionTransition) and not target_prob
        return Transition(*items[:6]) if plain else items

    def score(self, estimate: Any, metric: str | None = None) -> Float[Array, ""]:
        """How good an estimate, or a vector of weights, is by one of the problem's metrics."""
        if not hasattr(estimate, "weights"):
            estimate = Estimate(jnp.asarray(estimate, self.dtype))
        name = metric or self.default_metric(estimate)
        check_choice("metric", name, self.metrics)
        with full_precision():
            return self.metrics[str(name)](estimate, self)

    @property
    def num_features(self) -> int:
        raise NotImplementedError(f"{type(self).__name__} has no num_features; call draw first.")

    @property
    def dtype(self) -> np.dtype:
        return float_dtype()

    def stream(self, seed: Seed) -> Stream:
        raise NotImplementedError(f"{type(self).__name__} has no stream; call draw first.")

    def default_metric(self, estimate: Any) -> str | None:
        return next(iter(self.metrics), None)

    def truth(self, seed: Seed) -> Any:
        """What a metric gets as its second argument."""
        return self

    def start_weights(self, seed: Seed) -> Float[Array, " feature"] | None:
        """θ₀, where the problem prescribes one."""
        return None

    def check(self, learner: Any) -> None:
        """Raise if `learner` cannot run here. It is called once, with concrete values."""

    def init(self, learner: Any, weights: Any, seed: Seed) -> Any:
        return initial_state(learner, self.num_features, self.dtype, weights)

    def step(self, learner: Any, state: Any, item: Any, traceless: bool = False) -> Any:
        """`traceless` says that the learner's λ is 0 in every setting."""
        return take_step(learner, state, item, traceless)

    def estimate(self, learner: Any, state: Any) -> Any:
        estimate = learner.estimate(state)
        if not hasattr(estimate, "weights"):
            raise InputError(f"{type(learner).__name__}.estimate must return td.Estimate(weights).")
        return estimate

    def blew_up(self, estimate: Any, weights: Any, seed: Seed) -> Bool[Array, ""]:
        """Whether a finite estimate, started from `weights`, is too large to mean anything."""
        return jnp.array(False)


def beyond(estimate: Any, weights: Any, features: Array, largest_value: Array) -> Bool[Array, ""]:
    """Whether predictions on `features` are `BLOW_UP` times any true or initial value."""
    if weights is not None:
        largest_value = jnp.maximum(largest_value, jnp.abs(features @ weights).max())
    return jnp.abs(estimate.value(features)).max() > BLOW_UP * largest_value


@jax.jit(static_argnums=2)
def _sample(problem: Problem, seed: Seed, steps: int) -> Any:
    with full_precision():
        stream = problem.draw(seed).stream(seed)
        return stream.take(stream.start, steps)[1]
