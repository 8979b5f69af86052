"""Control as a problem that any learner can be swept on."""

import warnings
from collections.abc import Mapping
from typing import ClassVar, NoReturn, Self, get_args

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from tdjax.core.checks import as_leaf, check_count, check_range
from tdjax.core.contract import check_learner, refuse_varying
from tdjax.core.errors import InputError, TdjaxWarning, check_choice
from tdjax.core.learner import Estimate, Learner, arrays_of, as_estimate, is_linear, warned
from tdjax.core.problem import FinishedRun, Metric, NamedMetric, Problem, Weights, exceeds_bound
from tdjax.core.process import Step
from tdjax.core.random import Seed, as_seed
from tdjax.core.requirements import (
    needs_of,
    refuse_endless,
    refuse_greedy_target,
    refuse_truncation,
)
from tdjax.core.sizes import check_num_features
from tdjax.core.sparse import Sparse
from tdjax.engine.divergence import where_diverged
from tdjax.engine.program.scoring import Scoring
from tdjax.engine.program.traced_process import ProblemInstance
from tdjax.engine.single_run import Outcome, run_once
from tdjax.engine.specify.spec import EPISODE_LIMIT
from tdjax.features.base import FeatureMap
from tdjax.features.concatenate import Concatenate
from tdjax.features.one_hot import OneHot
from tdjax.learners.schedules import StepSize, as_step_size, check_step_size
from tdjax.numerics.flags import batch_mode
from tdjax.problems.control.action_values import EpsilonGreedy, action_values
from tdjax.problems.control.interaction import Interaction, Target
from tdjax.problems.control.scores import METRICS
from tdjax.problems.environments.environment import Environment
from tdjax.problems.simulation import calls
from tdjax.problems.simulation.faults import Fault, raise_fault
from tdjax.problems.simulation.noise import NoiseStream
from tdjax.problems.simulation.policy import Policy, PolicyLike
from tdjax.problems.simulation.trajectory import (
    Simulation,
    Trajectory,
    roll_out_episodes,
    roll_out_steps,
)
from tdjax.tracing.tracers import is_traced, is_tracing

# Before a sweep with one-hot features, this many random actions look for a state that has none.
_TRIAL_STEPS = 1000


class Control(Problem):
    """A problem in which the learner acts ε-greedily on its own action values.

    The learner is given the features φ(s) ⊗ onehot(a), and starts from θ₀ = 0. Ties between the
    best actions are broken at random. The next action is chosen before the update.

    A sweep's score is the `"return"` per episode, by default over the last tenth of the run. The
    other metrics are the `"length"` of an episode and the `"reward"` per step. An environment
    whose episodes never end is scored by `"reward"`.

    Attributes:
        environment: a `td.Environment`.
        feature_map: a map of its observations. A random one is drawn anew for each seed.
        target: what the learner bootstraps from. "sampled" is the action taken next, which makes
            TD(λ) into Sarsa(λ). "expected" is the mean under the ε-greedy policy (Expected Sarsa).
            "greedy" is the best action, and clears the trace before an action that is not the
            best (Watkins's Q(λ)).
        epsilon: the probability of a random action: a number, or a schedule over the steps,
            which is held within [0, 1].
        discount: γ. The return that is scored is not discounted.
        time_limit: an episode is truncated after this many steps. Its last step still bootstraps.

    >>> import tdjax as td
    >>> cliff = td.Control(td.CliffWalking(), td.features.OneHot(48), target="greedy")
    >>> estimate, returns = cliff.run(td.TD(alpha=0.5), episodes=500)
    >>> print(cliff.rollout(cliff.policy(estimate), episodes=1).returns)
    [-13.]
    """

    environment: Environment
    feature_map: FeatureMap
    target: Target = eqx.field(static=True, default="sampled")
    epsilon: StepSize = eqx.field(converter=as_step_size, default=0.1)
    discount: Float[ArrayLike, ""] = eqx.field(converter=as_leaf, default=1.0, kw_only=True)
    time_limit: Float[ArrayLike, ""] | None = eqx.field(
        converter=as_leaf, default=None, kw_only=True
    )

    metrics: ClassVar[Mapping[str, Metric]] = {name: m.function for name, m in METRICS.items()}
    score_name: ClassVar[str] = "return"
    higher_is_better: ClassVar[bool] = True
    default_window: ClassVar[float | None] = 0.1

    def __check_init__(self) -> None:
        calls.check_environment(self.environment, self.feature_map)
        if not isinstance(self.target, str):
            raise InputError(
                f"target={self.target!r} must be 'sampled', 'expected' or 'greedy'. To set the "
                "probability of a random action, name it: epsilon=..."
            )
        check_choice("target", self.target, get_args(Target))
        check_step_size("epsilon", self.epsilon)
        if not isinstance(self.epsilon, eqx.Module):
            check_range("epsilon", self.epsilon, 0, 1)
        check_range("discount", self.discount, 0, 1)
        calls.check_time_limit(self.time_limit)
        check_num_features(self, self.num_features)

    def run(
        self,
        learner: Learner,
        steps: int | None = None,
        seed: Seed = 0,
        *,
        episodes: int | None = None,
        episode_limit: int = EPISODE_LIMIT,
    ) -> tuple[Estimate, Float[Array, " step_or_episode"]]:
        """Make one run, which is the same as that seed's run in a sweep.

        Args:
            learner: any learner.
            steps: how many steps to take, unless `episodes` is given.
            seed: a whole number or a key.
            episodes: how many episodes to finish.
            episode_limit: with `episodes`, the run stops with a warning if an episode has not ended
                after this many steps. The returns that are missing are NaN.

        Returns:
            The learner's last estimate, and the reward of each step or the return of each episode.
        """
        check_learner(learner)
        self._check_learner(learner)
        count, limit = _duration(steps, episodes), check_count("episode_limit", episode_limit)
        scoring = Scoring.regular(count, 1, None if episodes is None else min(limit, 2**31 - 1))
        refuse_varying((self, learner, seed), "Control.run")
        problem, seed = self.draw(seed), as_seed(seed)
        instance = ProblemInstance(seed, problem, problem.stream(seed), problem.start_weights(seed))  # pyright: ignore[reportArgumentType]

        def earned(step: Step) -> Array:
            scores = step.progress.scores
            return scores.reward if episodes is None else scores.last_return

        tracing = is_tracing(learner, instance)
        outcome = run_once(learner, instance, scoring, earned, is_traced=tracing, evaluates=True)
        self.check_fault(outcome.ending.fault)
        if not is_traced(outcome[:2]):
            _warn_if_failed(type(learner).__name__, outcome, limit)
        return outcome.ending.estimate, outcome.records  # pyright: ignore[reportReturnType]

    def policy(
        self, estimate: Estimate | ArrayLike, epsilon: ArrayLike = 0.0, *, seed: Seed | None = None
    ) -> EpsilonGreedy:
        """The policy that was learned: a function from observations to action probabilities.

        It also has the method `action_values(observations)`.

        Args:
            estimate: an estimate from `run`, or the weights of one run of a sweep.
            epsilon: the probability of a random action. By default the policy is greedy.
            seed: the seed of that run. It is needed if the feature map is random, unless the
                weights come from a sweep's result and still carry their seed.
        """
        check_range("epsilon", epsilon, 0, 1)
        labels = getattr(estimate, "coords", {})
        if seed is None and "seed" in labels and labels["seed"].ndim == 0:
            seed = int(labels["seed"])
        estimate = as_estimate(estimate, self.dtype, self.num_features)
        if is_linear(estimate) and estimate.weights.shape != (self.num_features,):
            raise InputError(
                f"The weights have shape {estimate.weights.shape}, but this problem has "
                f"{self.num_features} features. Select one run of it, as in "
                "result['weights'].sel(**td.best(result), seed=0)."
            )
        if "weights" in (arrays := arrays_of(estimate)):
            check_range("weights", arrays["weights"])
        if seed is None and _is_random(self.feature_map):
            raise InputError(
                "Each seed draws its own random features, and the weights fit only those. Give "
                "the seed of the run, as in policy(estimate, seed=0)."
            )
        feature_map = self.feature_map if seed is None else self.feature_map.redraw(seed)
        return EpsilonGreedy(estimate, feature_map, self.environment.num_actions, as_leaf(epsilon))

    def rollout(
        self,
        policy: PolicyLike,
        steps: int | None = None,
        seed: Seed = 0,
        *,
        episodes: int | None = None,
        episode_limit: int = EPISODE_LIMIT,
    ) -> Trajectory:
        """Run a policy without learning, for `steps` or for whole `episodes`.

        Args:
            policy: the result of `policy`, or any policy that `td.Simulator` takes.
            steps: how many steps to take, unless `episodes` is given.
            seed: a whole number or a key.
            episodes: how many episodes to finish.
            episode_limit: with `episodes`, it is an error if one is longer than this.

        Returns:
            The `observations`, `actions`, `rewards`, `next_observations`, `terminated` and
            `truncated` of each step, and the `returns` and `lengths` of the episodes that ended.
        """
        count, seed = _duration(steps, episodes), as_seed(seed)
        acting = Policy("policy", policy, self.environment.num_actions)
        simulation = Simulation(
            self.environment, self.feature_map, acting, time_limit=self.time_limit
        )
        if episodes is None:
            return roll_out_steps(simulation, seed, count)
        return roll_out_episodes(
            simulation, seed, count, check_count("episode_limit", episode_limit)
        )

    def sample(self, steps: int, seed: Seed = 0, *, target_prob: bool = False) -> NoReturn:
        """This is refused, since the steps depend on the learner. Use `run`."""
        raise InputError(
            f"{type(self).__name__} has no transitions of its own, since the learner chooses the "
            "actions. Call problem.run(learner, steps, seed), or give the problem to td.sweep."
        )

    def score(self, estimate: Estimate | ArrayLike, metric: str | None = None) -> Float[Array, ""]:
        """This is refused, since a run is scored by its rewards."""
        raise InputError(
            f"{type(self).__name__} scores the rewards of a run, which an estimate does not hold. "
            "Call `estimate, rewards = problem.run(learner, steps)`, and average the rewards."
        )

    @property
    def num_features(self) -> int:
        return self.environment.num_actions * self.feature_map.size

    @property
    def task(self) -> PyTree:
        """The features, the target, ε and γ belong to the method, and leave a return's meaning."""
        return self.environment, self.time_limit

    @property
    def _is_off_policy(self) -> bool:
        return self.target == "greedy"

    def draw(self, seed: Seed = 0) -> Self:
        return eqx.tree_at(lambda problem: problem.feature_map, self, self.feature_map.redraw(seed))

    def default_metric(self, estimate: Estimate) -> str:
        return "return" if self._has_episodes else "reward"

    def describe_metric(self, name: str) -> NamedMetric:
        if name not in METRICS or self.metrics[name] is not METRICS[name].function:
            return super().describe_metric(name)  # A subclass has added this one.
        if METRICS[name].per_episode and not self._has_episodes:
            raise InputError(
                f"{calls.method_name(self.environment, 'step')} never ends an episode, so there "
                f"is no {name} of one. Use metric='reward', or give td.Control a time_limit."
            )
        return METRICS[name]

    def check(self, learner: Learner) -> None:
        self._check_learner(learner)
        calls.check_fields(self.environment, self.feature_map)
        maps = jax.tree.leaves(self.feature_map, lambda part: isinstance(part, OneHot))
        if any(isinstance(each, OneHot) for each in maps):
            # Too few one-hot features are a common slip, which is best found before a long sweep.
            actions = self.environment.num_actions
            with batch_mode():
                self.rollout(np.full(actions, 1 / actions), _TRIAL_STEPS)

    def check_fault(self, fault: Fault) -> None:
        raise_fault(fault, self.environment, self.feature_map)

    def stream(self, seed: Seed) -> NoiseStream:
        return NoiseStream(seed, self.dtype)

    def make_process(self, learner: Learner, weights: Weights, seed: Seed) -> Interaction:
        return Interaction(
            learner=learner,
            weights=weights,
            seed=seed,
            dtype=self.dtype,
            environment=self.environment,
            feature_map=self.feature_map,
            target=self.target,
            epsilon=self.epsilon,
            discount=self.discount,
            time_limit=self.time_limit,
        )

    def blew_up(
        self, estimate: Estimate, weights: Weights, seed: Seed, run: FinishedRun | None = None
    ) -> Bool[Array, ""]:
        """Whether an action value is far beyond both the initial ones and all rewards together."""
        assert run
        scores, decision = run.step.progress
        features, bound = decision.features, scores.absolute_total
        if weights is not None:
            total = (
                features.indices.size if isinstance(features, Sparse) else jnp.abs(features).sum()
            )
            bound += jnp.abs(weights).max() * total
        return exceeds_bound(action_values(estimate, features, self.environment.num_actions), bound)

    @property
    def _has_episodes(self) -> bool:
        return self.time_limit is not None or calls.has_episodes(self.environment)

    def _check_learner(self, learner: Learner) -> None:
        if needs_of(learner).waits_for and not self._has_episodes:
            refuse_endless(learner)
        if self.time_limit is not None or self.target == "greedy":
            refuse_truncation(learner, "A time_limit, like target='greedy',")
        never_explores = isinstance(self.epsilon, float) and self.epsilon == 0
        if self.target == "greedy" and not never_explores:
            refuse_greedy_target(learner)
        if needs_of(learner).needs_target_prob:
            raise InputError(
                f"This {type(learner).__name__} needs the target's probability of each action, "
                f"which {type(self).__name__} does not give, since its ratios are all 1. Remove "
                "the trace_cut, and use td.Control(..., target='greedy') to learn off-policy."
            )


def _duration(steps: int | None, episodes: int | None) -> int:
    if (steps is None) == (episodes is None):
        raise InputError("Give either steps or episodes, as in steps=1000 or episodes=100.")
    return check_count("steps", steps) if episodes is None else check_count("episodes", episodes)


def _is_random(feature_map: FeatureMap) -> bool:
    if isinstance(feature_map, Concatenate):
        return any(map(_is_random, feature_map.maps))
    return type(feature_map).redraw is not FeatureMap.redraw


def _warn_if_failed(learner: str, outcome: Outcome, limit: int) -> None:
    (_, _, estimate, diverged), earned = outcome[:2]
    assert estimate is not None
    if diverged and (found := where_diverged(outcome)):
        message = (
            f"{learner} diverged: {found[1]} at step {found[0]:,}. Try a smaller step size or lam, "
            "or smaller features."
        )
    elif diverged:
        message = (
            f"{learner} diverged: its values are far larger than any return. Try a smaller step "
            "size or lam, or smaller features."
        )
    elif (missing := np.isnan(earned)).any():
        message = (
            f"Episode {missing.argmax() + 1} did not end within {limit:,} steps, so the run "
            "stopped, and the returns from there on are NaN. Set a time_limit, or raise "
            "episode_limit."
        )
    else:
        warned(estimate, learner)
        return
    warnings.warn(message, TdjaxWarning, stacklevel=4)
