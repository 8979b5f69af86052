"""Random MDPs."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import ArrayLike, Bool, Float

from tdjax.core import random
from tdjax.core.checks import as_leaf, check_count, check_flag, check_range
from tdjax.core.errors import InputError
from tdjax.core.problem import Problem
from tdjax.core.random import Seed, Use
from tdjax.problems.finite import FiniteMDP


class Garnet(Problem):
    """The random MDPs of Geist & Scherrer (2014): each seed draws its own.

    Each state and action has `branching` distinct successors. Their probabilities, and the
    policies, come from uniform cut points. Rewards (per state) and features are uniform on (0, 1).
    With `off_policy` a second random policy acts; the MDP and the target stay the same.

    >>> import tdjax as td
    >>> td.Garnet(30, 2, 2, 8).draw(seed=0).features.shape
    (30, 8)
    """

    states: int = eqx.field(static=True)
    actions: int = eqx.field(static=True)
    branching: int = eqx.field(static=True)
    features: int = eqx.field(static=True)
    off_policy: Bool[ArrayLike, ""] = eqx.field(default=False, kw_only=True)
    discount: Float[ArrayLike, ""] = eqx.field(converter=as_leaf, default=0.95, kw_only=True)

    def __check_init__(self) -> None:
        for name in ("states", "actions", "branching", "features"):
            check_count(name, getattr(self, name))
        if self.branching > self.states:
            raise InputError(
                f"branching={self.branching} asks for more successors than the {self.states} "
                "states. Lower it."
            )
        check_flag("off_policy", self.off_policy)
        check_range("discount", self.discount, 0, 1, below=True)

    def draw(self, seed: Seed = 0) -> FiniteMDP:
        states, actions, dtype = int(self.states), int(self.actions), self.dtype
        keys = jax.random.split(random.key_for(seed, Use.PROBLEM), 5)
        order = random.uniform(keys[0], (states, actions, states), jnp.float32)
        successors = lax.top_k(order, int(self.branching))[1]
        chances = random.simplex(keys[1], successors.shape, dtype)
        target, other = random.simplex(keys[2], (2, states, actions), dtype)
        return FiniteMDP(
            transitions=(jax.nn.one_hot(successors, states, dtype=dtype) * chances[..., None]).sum(2),
            rewards=random.uniform(keys[3], (states,), dtype),
            features=random.uniform(keys[4], (states, int(self.features)), dtype),
            discount=self.discount,
            target=target,
            behavior=jnp.where(self.off_policy, other, target),
        )
