from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from tdjax.core.actions import Actions, Box
from tdjax.core.checks import check_flag
from tdjax.problems.environments.environment import Environment
from tdjax.tracing.added_fields import added_field

_GRAVITY, _TICK, _TOP_SPEED = 10.0, 0.05, 8.0
_WORST_COST = 16.27


class Swing(NamedTuple):
    angle: Float[Array, ""]
    speed: Float[Array, ""]


class Pendulum(Environment):
    """Gymnasium's Pendulum-v1 without an end. The reward is divided by 16.27, to lie in [−1, 0].

    Args:
        continuous: if true, an action is a torque from −2 to 2. Otherwise the actions 0 to 4 are
            the torques −2, −1, 0, 1 and 2.
        observe_angle: if true, the observation is the angle from upright, in [−π, π), and the
            angular speed, in [−8, 8]. Otherwise it is the angle's cosine and sine, and the speed.
    """

    num_actions: ClassVar[int] = 5
    continuous: bool = added_field(False, static=True)
    observe_angle: bool = added_field(False, static=True)

    def __check_init__(self) -> None:
        check_flag("continuous", self.continuous)
        check_flag("observe_angle", self.observe_angle)

    @property
    def actions(self) -> Actions:
        """Their number, or the `td.Box` of continuous ones."""
        return Box(-2, 2) if self.continuous else self.num_actions

    def reset(self, key: PRNGKeyArray) -> Swing:
        angle, speed = jax.random.uniform(key, (2,), minval=-1, maxval=1)
        return Swing(jnp.pi * angle, speed)

    def step(self, state: Swing, action: Array, key: PRNGKeyArray) -> tuple[Swing, Array]:
        torque = jnp.asarray(action, state.angle.dtype)
        torque = jnp.clip(torque, -2, 2) if self.continuous else torque - 2
        cost = state.angle**2 + 0.1 * state.speed**2 + 0.001 * torque**2
        speed = state.speed + _TICK * (1.5 * _GRAVITY * jnp.sin(state.angle) + 3 * torque)
        speed = jnp.clip(speed, -_TOP_SPEED, _TOP_SPEED)
        # Wrapped at once: in an endless run the angle would outgrow float32.
        angle = (state.angle + _TICK * speed + jnp.pi) % (2 * jnp.pi) - jnp.pi
        return Swing(angle, speed), -cost / _WORST_COST

    def observe(self, state: Swing) -> Float[Array, " observation"]:
        if self.observe_angle:
            return jnp.array(state)
        return jnp.array([jnp.cos(state.angle), jnp.sin(state.angle), state.speed])
