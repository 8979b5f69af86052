from tdjax.core.requirements import SparseForm
from tdjax.core.transition import Transition
from tdjax.learners.gradient.base import OneWeightLearner, TDState
from tdjax.learners.optimisers import add_increments, step_scale


class Actor(OneWeightLearner):
    """The policy's weights U, row after row in one vector, and their trace.

    Its features are the score ψ, and its reward is the critic's error δ. As a learner of its own,
    it has the step rules and the sparse shortcuts that TD has. With y = ρz:

        z = e z + ψ
        U += α ρ δ z
    """

    def sparse_form(self) -> SparseForm | None:
        return self._form_with(trace=lambda state: state.trace, weights=lambda state: state.weights)

    def step(self, state: TDState, transition: Transition) -> TDState:
        t = self.terms(transition, state.weights)
        alpha = step_scale(self.alpha, state.steps, state.weights)

        trace = state.decay * state.trace + t.features
        weights, memory = add_increments(
            state.weights, (alpha * t.weighted_reward) * trace, rule=self.alpha, memory=state.memory
        )
        return TDState(weights, trace, t.next_decay, state.steps.plus(1), memory)
