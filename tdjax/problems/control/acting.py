"""What the control loop asks of whatever chooses its actions."""

import abc
from typing import NamedTuple

from jaxtyping import Array, Bool, Float, PyTree

from tdjax.core.sparse import Sparse
from tdjax.core.transition import Transition
from tdjax.numerics.count import Count
from tdjax.problems.simulation.faults import Fault
from tdjax.problems.simulation.noise import Noise

StateFeatures = Float[Array, " feature"] | Sparse


class Decision(NamedTuple):
    """A state of the environment, its features, and the action if that is chosen already."""

    state: PyTree
    features: StateFeatures
    action: Array | None


class Moment(NamedTuple):
    """The learner's state before the update of a step, and that step's number and noise."""

    learner_state: PyTree
    steps: Count
    noise: Noise


class Choice(NamedTuple):
    """The action before any clipping, the fields that it adds to the transition, and any fault."""

    action: Array
    fields: dict[str, Array]
    fault: Fault


class Acting(abc.ABC):
    """An agent as the loop sees it during one step."""

    def choose_ahead(self, features: StateFeatures) -> tuple[Array | None, PyTree]:
        """The action in a state just reached, if the update needs it, and what it was chosen by."""
        return None, None

    @abc.abstractmethod
    def choose(self, here: Decision, observation: PyTree, fault: Fault) -> Choice:
        """The action of this step."""

    def for_learner(
        self, transition: Transition, action: Array, ahead: PyTree, terminated: Bool[Array, ""]
    ) -> Transition:
        """What the learner is given. `ahead` is what `choose_ahead` gave in the state reached."""
        return transition
