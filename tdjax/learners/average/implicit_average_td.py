from tdjax.core.requirements import SparseForm
from tdjax.core.transition import Transition
from tdjax.learners.average.base import AverageLearner, AverageState
from tdjax.learners.schedules import step_size


class ImplicitAverageTD(AverageLearner):
    """Implicit average-reward TD(λ), which is stable at any step size.

    Each update is a fixed-point equation in the new estimate, whose solution shortens the step at
    the cost of one more inner product.

    With θ `weights`, ω `average_reward` and z `trace`:

        δ = r − ω + (φ′ − φ)·θ
        z = λ z + φ
        ω += c β / (1 + c β) (r − ω)
        θ += β / (1 + β ‖z‖²) δ z

    Source: Kim, Cho & Laber (2025).

    Args:
        lam: λ, the trace decay, in [0, 1].
        beta: β, the step size of θ: a number or a schedule.
        ratio: c, the ratio of ω's step size to θ's. A schedule gives two time scales.
        radius: if given, θ is projected onto the ball of this radius after each step.
        reward_radius: if given, ω is clipped to this magnitude after each step.

    >>> import numpy as np, tdjax as td
    >>> loop = td.Transition(np.ones((100, 1)), 3.0, np.ones((100, 1)), 1.0)
    >>> round(float(td.fit(td.ImplicitAverageTD(lam=0.25, beta=100), loop).average_reward), 3)
    3.0
    """

    def sparse_form(self) -> SparseForm:
        return SparseForm(trace=lambda state: state.trace, lam=self.lam)

    def step(self, state: AverageState, transition: Transition) -> AverageState:
        t = self.terms(transition, state.weights)
        beta = step_size(self.beta, state.steps, state.weights)
        reward_step = step_size(self.ratio, state.steps, state.weights) * beta

        reward_error = t.reward - state.average_reward
        error = reward_error + (t.next_features - t.features) @ state.weights
        trace = state.decay * state.trace + t.features
        average_reward = state.average_reward + reward_step / (1 + reward_step) * reward_error
        weights = state.weights + (beta / (1 + beta * (trace @ trace)) * error) * trace
        weights, average_reward = self._project(weights, average_reward)
        return AverageState(
            weights=weights,
            average_reward=average_reward,
            trace=trace,
            decay=t.lam,
            steps=state.steps.plus(1),
        )
