"""A `td.Agent` in the control loop, acting for itself or watching a behaviour policy."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PRNGKeyArray, PyTree

from tdjax.core.actions import ActionForm, as_action, is_valid
from tdjax.core.agent import Agent, has_distribution
from tdjax.core.distributions import Categorical, as_distribution, covers
from tdjax.core.sparse import Features
from tdjax.core.stepping import as_taken_by
from tdjax.core.wrappers import own_learner
from tdjax.numerics.precision import has_overflowed, is_float
from tdjax.problems.control.acting import Acting, Choice, Decision, Moment
from tdjax.problems.simulation.calls import compiled_call
from tdjax.problems.simulation.faults import Cause, Fault
from tdjax.problems.simulation.policy import Policy
from tdjax.tracing.program import Program
from tdjax.tracing.static import freeze, thaw


def draw_action(
    agent: Agent,
    state: PyTree,
    features: Features,
    key: PRNGKeyArray,
    form: ActionForm,
    dtype: np.dtype,
) -> Array:
    """`agent.act`, with the shape and dtype of its action checked."""
    name = f"{type(own_learner(agent)).__name__}.act"
    with compiled_call(name):
        action = agent.act(state, as_taken_by(agent, features, dtype), key)
    return as_action(f"{name} returned", action, form, dtype)


def distribution_of(
    agent: Agent, state: PyTree, features: Features, form: ActionForm, dtype: np.dtype
) -> PyTree:
    name = f"{type(own_learner(agent)).__name__}.distribution"
    with compiled_call(name):
        given = agent.distribution(state, as_taken_by(agent, features, dtype))
    return as_distribution(f"{name} returned", given, form, dtype)


def read_by_act(
    agent: Agent, state: PyTree, features: Features, form: ActionForm, dtype: np.dtype
) -> list[int]:
    """The places, among the arrays of the state, of those that the policy depends on."""

    def act(state: PyTree, features: Features) -> Array:
        return draw_action(agent, thaw(state), features, jax.random.key(0), form, dtype)

    used = Program(act, arrays := freeze(state), features).used_slots()
    return [place for place in range(len(jax.tree.leaves(arrays))) if place in used]


def policy_arrays(state: PyTree, places: list[int]) -> list[Array]:
    leaves = jax.tree.leaves(freeze(state))
    return [leaves[place] for place in places if is_float(leaves[place])]


def are_sound(arrays: list[Array]) -> Bool[Array, ""]:
    """Whether none is NaN or has overflowed. −∞ is allowed, as it masks an action."""
    failed = (has_overflowed(jnp.where(each == -jnp.inf, 0, each)) for each in arrays)
    return ~jnp.array([False, *failed]).any()


@dataclasses.dataclass(frozen=True)
class OwnPolicy(Acting):
    """The agent draws each action after the update of the step before.

    Attributes:
        policy: the arrays of its state that `act` reads.
    """

    agent: Agent
    now: Moment
    policy: list[Array]
    form: ActionForm
    dtype: np.dtype

    def choose(self, here: Decision, observation: PyTree, fault: Fault) -> Choice:
        (state, steps, noise), form = self.now, self.form
        action = draw_action(self.agent, state, here.features, noise.policy_key, form, self.dtype)

        def cause() -> Array:
            is_mistake = isinstance(form, int) and are_sound(self.policy)
            return jnp.where(is_mistake, Cause.ACTION.value, Cause.DIVERGENCE.value)

        details = steps.low, action, observation
        fault = fault.record_if_first(~is_valid(action, form), cause, *details)
        return Choice(action, {"action": action}, fault)


@dataclasses.dataclass(frozen=True)
class Behavior(Acting):
    """A fixed policy acts, with the draws that it would have in a `td.Simulator`."""

    behavior: Policy
    own: OwnPolicy

    def choose(self, here: Decision, observation: PyTree, fault: Fault) -> Choice:
        own, (state, steps, noise) = self.own, self.own.now
        acting = self.behavior(observation, noise.policy_key, for_ratios=True)
        action, target = acting._draw(noise.policy_key, noise.action), acting
        # A learned Gaussian whose std has shrunk to 0 is no fault of the user's.
        if isinstance(acting, Categorical) and has_distribution(own.agent):
            target = distribution_of(own.agent, state, here.features, own.form, own.dtype)
        for cause, found in (
            (Cause.BEHAVIOR, ~acting._is_valid()),
            (Cause.COVERAGE, ~covers(acting, target)),
        ):
            fault = fault.record_if_first(found, cause, steps.low, action, observation)
        return Choice(action, {"action": action, "behavior_prob": acting._prob(action)}, fault)
