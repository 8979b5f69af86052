"""What an actor reads from its critic's estimate, and the checks that a critic can give it."""

import contextlib

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from tdjax.core.agent import is_agent
from tdjax.core.contract import check_inner, inner_state
from tdjax.core.errors import InputError
from tdjax.core.learner import Estimate, Learner, as_read_by
from tdjax.core.requirements import predicts_many
from tdjax.core.sparse import Features

# A critic is traced on this many features to see what its estimate has. Nothing is allocated.
_TRIAL_FEATURES = 1024


def reward_rate(estimate: Estimate) -> Float[Array, ""] | float:
    """g if the values are differential, and otherwise 0."""
    return getattr(estimate, "_left_out_rate", getattr(estimate, "average_reward", 0.0))


def has_second_moment(estimate: Estimate) -> bool:
    return callable(getattr(estimate, "moment", None))


def second_moment(estimate: Estimate, features: Features) -> Float[Array, ""]:
    features = as_read_by(estimate, "moment", features)
    return jnp.asarray(estimate.moment(features, 2))  # pyright: ignore[reportAttributeAccessIssue]


def check_critic(agent: object, critic: Learner, needs_moment: bool) -> None:
    check_inner(agent, critic)
    name = type(critic).__name__
    if is_agent(critic) or predicts_many(critic):
        raise InputError(
            f"A critic learns one value for each state, which a {name} does not. Use a learner "
            "such as td.TD(lam=0.5, alpha=0.1)."
        )
    found = [True]

    def look() -> None:
        # A critic that cannot be traced so passes, and `step` refuses it or gives NaN.
        with contextlib.suppress(Exception):
            state = inner_state(critic, _TRIAL_FEATURES, None, None, None)
            found[0] = has_second_moment(critic.estimate(state))

    if needs_moment:
        jax.eval_shape(look)
    if not found[0]:
        raise lacks_moment(critic)


def lacks_moment(critic: Learner) -> InputError:
    return InputError(
        "A variance_penalty needs a critic that learns the second moment of the return, which "
        f"{type(critic).__name__} does not. Use td.VarianceTD, or give your critic's estimate the "
        "method moment(features, 2)."
    )
