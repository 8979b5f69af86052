"""The problems and metrics of tuning.toml."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree, Scalar, ScalarLike

import tdjax as td


class Rescaled(td.Problem):
    """A finite problem whose features are in other units. They can represent the same values.

    The features are first divided by the length of the longest feature vector. Each is then
    multiplied by its own factor, which rises geometrically from 1 for the first to `spread` for the
    last. The weights start at 0.
    """

    problem: td.Problem
    spread: ScalarLike

    def check(self, learner: td.Learner) -> None:
        self.problem.check(learner)

    def draw(self, seed: ArrayLike = 0) -> td.FiniteMDP:
        mdp = self.problem.draw(seed)
        longest = jnp.linalg.norm(mdp.features, axis=1).max()
        factors = self.spread ** jnp.linspace(0, 1, mdp.num_features, dtype=longest.dtype)
        return eqx.tree_at(
            lambda mdp: (mdp.features, mdp.initial_weights),
            mdp,
            (mdp.features * factors / longest, None),
            is_leaf=lambda leaf: leaf is None,
        )


class Drifting(td.Problem):
    """A finite problem whose rewards at step t are multiplied by 1 + ½ sin(2πt / `period`)."""

    problem: td.Problem
    period: ScalarLike

    @property
    def num_features(self) -> int:
        return self.problem.num_features

    def check(self, learner: td.Learner) -> None:
        self.problem.check(learner)

    def draw(self, seed: ArrayLike = 0) -> "Drifting":
        return Drifting(self.problem.draw(seed), self.period)

    def stream(self, seed: ArrayLike) -> td.Stream:
        walk = self.problem.stream(seed)
        return _DriftingWalk((walk.start, 0), walk, self)

    def factor(self, step: ArrayLike) -> Array:
        return 1 + jnp.sin(2 * jnp.pi * step / self.period) / 2


class _DriftingWalk(td.Stream):
    walk: td.Stream
    problem: Drifting

    def take(self, cursor: PyTree, steps: int) -> tuple[PyTree, td.Transition]:
        (position, taken), done = self.walk.take(cursor[0], steps), cursor[1]
        factors = self.problem.factor(done + jnp.arange(1, steps + 1))
        return (position, done + steps), taken._replace(reward=factors * taken.reward)


class RelativeError(eqx.Module):
    """The "weighted_rms" error, as a share of the error at zero weights."""

    def __call__(self, estimate: td.Estimate, mdp: td.FiniteMDP) -> Scalar:
        at_zero = jnp.sqrt(mdp.stationary() @ mdp.values() ** 2)
        return mdp.score(estimate, "weighted_rms") / at_zero


class RelativeErrorOfTheMoment(eqx.Module):
    """The same, against the values that the rewards of this step would give if they stayed."""

    def __call__(self, estimate: td.Estimate, drifting: Drifting, step: PyTree) -> Scalar:
        mdp = drifting.problem
        shares, values = mdp.stationary(), mdp.values()
        errors = estimate.value(mdp.features) - drifting.factor(step.number) * values
        return jnp.sqrt((shares @ errors**2) / (shares @ values**2))


class RelativeDifferentialError(eqx.Module):
    """The same for differential values, which are defined only up to a constant."""

    def __call__(self, estimate: td.Estimate, mdp: td.FiniteMDP) -> Scalar:
        shares, true = mdp.stationary(), mdp.differential_values()
        errors = (mdp.features - shares @ mdp.features) @ estimate.weights - true
        return jnp.sqrt((shares @ errors**2) / (shares @ true**2))
