"""Step rules: a gradient learner takes either a step size or an optax optimiser.

A learner scales its increments by `step_scale` and adds them with `add_increments`. With a step
size, that is θ += αΔ as the formulas have it. With an optimiser, the scale is 1, and the optimiser
is given −Δ as the gradient.
"""

from typing import TYPE_CHECKING

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from tdjax.core.checks import of_one_value
from tdjax.core.errors import InputError
from tdjax.learners.schedules import (
    StepSize,
    as_step_size,
    check_step_size,
    is_optimiser,
    refuse_schedule_in_optax,
    step_size,
)
from tdjax.numerics.count import Count
from tdjax.numerics.precision import like

if TYPE_CHECKING:
    import optax


class Optimiser(eqx.Module):
    """An optax optimiser, held as a static field because it consists of functions."""

    transformation: "optax.GradientTransformation" = eqx.field(static=True)


StepRule = StepSize | Optimiser


@of_one_value
def as_step_rule(value: "StepRule | optax.GradientTransformation | None") -> StepRule:
    return Optimiser(value) if is_optimiser(value) else as_step_size(value)  # pyright: ignore[reportArgumentType]


def check_step_rule(name: str, rule: StepRule) -> None:
    if isinstance(rule, Optimiser):
        refuse_schedule_in_optax(name, rule.transformation)
    else:
        check_step_size(name, rule)


def initial_memory(rule: StepRule, weights: Float[Array, " feature"]) -> PyTree:
    """The optimiser's initial state, in the dtypes that it chooses. A step size has no state."""
    if not isinstance(rule, Optimiser):
        return ()
    return jax.tree.map(jnp.asarray, rule.transformation.init(weights))


def step_scale(rule: StepRule, done: Count, weights: Float[Array, " feature"]) -> Float[Array, ""]:
    """The size of the step that follows `done` steps, or 1 if an optimiser will choose it."""
    return like(1, weights) if isinstance(rule, Optimiser) else step_size(rule, done, weights)


def add_increments(
    weights: Float[Array, " feature"],
    *increments: Float[Array, " feature"],
    rule: StepRule,
    memory: PyTree,
) -> tuple[Float[Array, " feature"], PyTree]:
    """The weights plus the increments, and the optimiser's next state.

    The increments come separately so that each costs one fused multiply-add, or one scatter if it
    is sparse.
    """
    if not isinstance(rule, Optimiser):
        return sum(increments, weights), memory
    gradient = -sum(increments)
    try:
        # optax itself mixes its integer counts with floats.
        with jax.numpy_dtype_promotion("standard"):
            update, new_memory = rule.transformation.update(gradient, memory, weights)
    except (TypeError, AttributeError) as error:
        raise InputError(
            f"The optimiser could not take a step from a gradient and the weights alone: {error}. "
            "A TD update has no loss to give it, as polyak_sgd and line searches need, and no "
            "second set of weights, as lookahead needs. Use one such as optax.adam or optax.sgd."
        ) from error
    return weights + like(update, weights), jax.tree.map(like, new_memory, memory)


def evaluation_weights(
    rule: StepRule, memory: PyTree, weights: Float[Array, " feature"]
) -> Float[Array, " feature"]:
    """The weights to report. A schedule-free optimiser takes its gradients at different ones."""
    if not isinstance(rule, Optimiser):
        return weights
    from optax import contrib

    def is_schedule_free(part: object) -> bool:
        return isinstance(part, contrib.ScheduleFreeState)

    for part in filter(is_schedule_free, jax.tree.leaves(memory, is_schedule_free)):
        return like(contrib.schedule_free_eval_params(part, weights), weights)
    return weights
