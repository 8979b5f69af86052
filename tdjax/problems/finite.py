"""A finite MDP from tables."""

from collections.abc import Mapping
from typing import Any, ClassVar, Literal

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from tdjax.core.checks import check_count, check_range, is_traced
from tdjax.core.errors import InputError, check_choice
from tdjax.core.moments import Columns, as_columns, solve_moments
from tdjax.core.precision import float_dtype
from tdjax.core.problem import Metric, Problem, beyond
from tdjax.core.random import Seed
from tdjax.core.requirements import refuse_endless, refuse_off_policy
from tdjax.problems import average, exact, exact_moments, metrics, tables
from tdjax.problems.stability import Stability, stability
from tdjax.problems.walk import Walk


class FiniteMDP(Problem):
    """A finite MDP with features, a policy to evaluate and a policy that gathers the data.

    Args:
        transitions: probabilities shaped (states, actions, states), or (states, states) for a
            chain without actions.
        rewards: per state left (states,), per action (states, actions), or per transition, in
            the shape of `transitions`.
        features: (states, features). Their dtype sets the precision.
        discount: γ, in [0, 1].
        target: the policy to evaluate, (states, actions). Uniform by default.
        behavior: the policy that acts. The target by default.
        terminal: states that end an episode on entry, as indices or a mask. Their value is 0, and
            their rows in the other tables are not used.
        start: where episodes start, (states,). Uniform over the other states by default.
        initial_weights: θ₀ in sweeps. Zero by default.

    >>> import numpy as np, tdjax as td
    >>> coin = td.FiniteMDP([[0.5, 0.5], [0, 0]], [1, 0], np.eye(2), discount=1, terminal=[1])
    >>> print(coin.values())
    [2. 0.]
    """

    transitions: Float[Array, "state action state"]
    rewards: Float[Array, "state #action #state"]
    features: Float[Array, "state feature"]
    discount: Float[Array, ""]
    target: Float[Array, "state action"]
    behavior: Float[Array, "state action"]
    terminal: Bool[Array, " state"]
    start: Float[Array, " state"]
    initial_weights: Float[Array, " feature"] | None
    episodic: bool = eqx.field(static=True)
    # Found while the tables are concrete, so that the errors they cause survive tracing.
    endless_state: int | None = eqx.field(static=True)
    separate_states: tuple[int, ...] | None = eqx.field(static=True)

    metrics: ClassVar[Mapping[str, Metric]] = metrics.BY_NAME
    undefined_when: ClassVar[Mapping[str, str]] = {"average_loss": average.SEVERAL_CLASSES}

    def __init__(
        self,
        transitions: Any,
        rewards: Any,
        features: Any,
        discount: ArrayLike,
        *,
        target: Any = None,
        behavior: Any = None,
        terminal: Any = None,
        start: Any = None,
        initial_weights: Any = None,
    ) -> None:
        dtype = float_dtype(features)
        transitions, rewards = _moves(transitions, rewards)
        states, actions = transitions.shape[:2]
        features = tables.as_table("features", features)
        width = max(1, features.shape[-1]) if features.ndim == 2 else 1
        features = tables.as_table("features", features, {"(states, features)": (states, width)})
        check_range("discount", discount, 0, 1)
        discount = tables.as_table("discount", discount, {"one number": ()})
        self.episodic = terminal is not None
        terminal = tables.as_mask([] if terminal is None else terminal, states)

        def policy(name: str, table: Any) -> Any:
            table = tables.as_table(name, table, {"(states, actions)": (states, actions)})
            return tables.as_probabilities(name, table, terminal)

        target = policy(
            "target", np.full((states, actions), 1 / actions) if target is None else target
        )
        behavior = target if behavior is None else policy("behavior", behavior)
        tables.check_coverage(target, behavior)
        unused = terminal[:, None] | ((behavior == 0) & (transitions.sum(-1) == 0))
        rows = (slice(None), 0) if actions == 1 else ...  # Errors index a chain as it was given.
        transitions = tables.as_probabilities("transitions", transitions[rows], unused[rows])
        transitions = transitions.reshape(states, actions, states)
        start = _start(start, terminal)
        self.endless_state, self.separate_states = tables.dead_ends(
            transitions, target, terminal, start, discount
        )
        if initial_weights is not None:
            initial_weights = jnp.asarray(
                tables.as_table("initial_weights", initial_weights, {"(features,)": (width,)}),
                dtype,
            )
        self.initial_weights = initial_weights
        self.start = jnp.asarray(start, dtype)
        self.terminal = jnp.asarray(terminal)
        self.transitions, self.rewards, self.features, self.discount, self.target, self.behavior = (
            jnp.asarray(table, dtype)
            for table in (transitions, rewards, features, discount, target, behavior)
        )

    @property
    def num_features(self) -> int:
        return self.features.shape[1]

    @property
    def dtype(self) -> np.dtype:
        return self.features.dtype

    def values(self) -> Float[Array, " state"]:
        """The target policy's exact values."""
        return exact.values(self)

    def stationary(self) -> Float[Array, " state"]:
        """The share of steps that the behaviour spends in each state, in the long run.

        Where the chain has several closed classes, each counts by its chance of being reached
        from `start`. A single run sees only one of them.
        """
        return exact.stationary(self)

    def projection(self, weighted: bool = False) -> Float[Array, " feature"]:
        """The weights with the least "rms" error, or with `weighted` the least "weighted_rms"."""
        return exact.project(self, self.values(), weighted)

    def fixed_point(self, lam: ArrayLike = 0.0) -> Float[Array, " feature"]:
        """The TD(λ) fixed point: the limit of LSTD, LSPE, TD, TDC and GTD2, where they converge."""
        check_range("lam", lam, 0, 1)
        return exact.fixed_point(self, lam)

    def residual_limit(
        self, lam: ArrayLike = 0.0, weighting: Literal["target", "error"] = "target"
    ) -> Float[Array, " feature"]:
        """The limit of BRM(λ) and GBRM(λ). It exists where the traces have finite variance."""
        check_range("lam", lam, 0, 1)
        check_choice("weighting", weighting, ("target", "error"))
        return exact.residual_limit(self, lam, weighting)

    def stability(self, lam: float = 0.0) -> Stability:
        """Whether TD(λ) converges here with small enough steps, from the model alone."""
        check_range("lam", lam, 0, 1)
        return stability(self, lam)

    def moments(self, order: int = 2) -> exact_moments.Moments:
        """The exact moments of the return: `.mean`, `.variance`, `.raw`, `.central`, and from
        orders 3 and 4 `.skewness` and `.kurtosis`."""
        return exact_moments.moments(self, check_count("order", order, 2))

    def moment_fixed_point(
        self,
        lam: ArrayLike = 0.0,
        *,
        order: int = 2,
        value_columns: Columns = None,
        moment_columns: Columns = None,
    ) -> Any:
        """The estimate that `VarianceLSTD`, `VarianceTD` and `MomentLSTD` converge to."""
        check_range("lam", lam, 0, 1)
        systems = exact_moments.td_systems(self, lam, check_count("order", order, 2))
        return solve_moments(systems, as_columns(value_columns), as_columns(moment_columns))

    def moment_projection(
        self, *, order: int = 2, value_columns: Columns = None, moment_columns: Columns = None
    ) -> Any:
        """The true moments projected on the features: the limit of `DirectRegression`."""
        systems = exact_moments.projection_systems(self, check_count("order", order, 2))
        return solve_moments(systems, as_columns(value_columns), as_columns(moment_columns))

    def gain(self) -> Float[Array, ""]:
        """The target policy's long-run reward per step. The discount plays no part."""
        return average.gain_and_values(self)[0]

    def differential_values(self) -> Float[Array, " state"]:
        """The expected sum of (reward − gain) from each state, with zero stationary mean."""
        return average.gain_and_values(self)[1]

    def default_metric(self, estimate: Any) -> str:
        return "average_loss" if hasattr(estimate, "average_reward") else "rms"

    def check(self, learner: Any) -> None:
        if not np.asarray(self.terminal).any():
            refuse_endless(learner)
        if not np.allclose(self.target, self.behavior, rtol=1e-6, atol=0):
            refuse_off_policy(learner, "the problem's behavior differs from its target")

    def stream(self, seed: Seed) -> Walk:
        return Walk(self, seed)

    def start_weights(self, seed: Seed) -> Float[Array, " feature"] | None:
        return self.initial_weights

    def blew_up(self, estimate: Any, weights: Any, seed: Seed) -> Bool[Array, ""]:
        live = ~self.terminal[:, None]
        horizon = 1 / jnp.maximum(1 - self.discount, exact.ending_rate(self))
        largest = jnp.abs(jnp.where(live[..., None], self.rewards, 0)).max() * horizon
        return beyond(estimate, weights, jnp.where(live, self.features, 0), largest)


def _moves(transitions: Any, rewards: Any) -> tuple[Any, Any]:
    """Both tables with the axes (state, action, next state); those of rewards may be of size 1."""
    transitions = tables.as_table("transitions", transitions)
    shape = transitions.shape
    if len(shape) not in (2, 3) or shape[0] != shape[-1] or 0 in shape:
        raise InputError(
            f"transitions has shape {shape}. Give it the shape (states, actions, states), or "
            "(states, states) for a chain."
        )
    shapes = {"(states,)": shape[:1], "of transitions": shape}
    if len(shape) == 2:
        rewards = tables.as_table("rewards", rewards, shapes)
        return transitions[:, None], rewards.reshape(shape[0], 1, -1)
    rewards = tables.as_table("rewards", rewards, shapes | {"(states, actions)": shape[:2]})
    return transitions, rewards.reshape(rewards.shape + (1,) * (3 - rewards.ndim))


def _start(start: Any, terminal: Any) -> Any:
    concrete = not is_traced((start, terminal))
    if concrete and terminal.all():
        raise InputError("Every state is terminal. Leave at least one for episodes to start in.")
    if start is None:
        return np.float32(1) * ~terminal / (~terminal).sum()
    start = tables.as_table("start", start, {"(states,)": terminal.shape})
    if concrete and start[terminal].any():
        state = np.flatnonzero(terminal & (start != 0))[0]
        raise InputError(f"start[{state}] is not 0, but that state is terminal. Start elsewhere.")
    return tables.as_probabilities("start", start)
