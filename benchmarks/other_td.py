"""TD as one would write it with rlax, and with NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import plain
from cases import HALVING_STEP


def with_rlax(case, data):
    """TD(0) alone: rlax.td_learning has no trace."""
    import rlax  # It is optional, and slow to import.

    def run(setting, transitions):
        _, size = setting

        def step(weights, item):
            t, count = item
            # Scaling the target by ρ gives tdjax's default weighting.
            error = rlax.td_learning(
                t.features @ weights,
                t.rho * t.reward,
                t.rho * t.discount,
                t.next_features @ weights,
            )
            return weights + size * HALVING_STEP / (HALVING_STEP + count) * error * t.features, None

        counts = jnp.arange(1, len(transitions.reward) + 1, dtype=case.precision)
        start = jnp.zeros(case.features, case.precision)
        return jax.lax.scan(step, start, (transitions, counts))[0]

    return plain.over_grid(run, case.grid, data)


def with_numpy(case, data):
    """A Python loop over the steps, with all lanes in one array: (λ, seed, feature, size)."""
    lams, sizes = (np.array(case.grid[key], case.precision) for key in ("lam", "size"))
    by_step = [np.ascontiguousarray(np.swapaxes(np.asarray(x), 0, 1)) for x in data[:5]]

    def call():
        trace = np.zeros((len(lams), case.seeds, case.features), case.precision)
        weights, decay = np.zeros((*trace.shape, len(sizes)), case.precision), 0
        for count, (features, reward, following, discount, rho) in enumerate(zip(*by_step), 1):
            reach = (discount * rho)[:, None]
            trace = decay * trace + features
            difference = features - reach * following
            error = (rho * reward)[:, None, None] - difference[:, None] @ weights
            weights += trace[..., None] * (sizes * (HALVING_STEP / (HALVING_STEP + count)) * error)
            decay = lams[:, None, None] * reach
        return weights.transpose(0, 3, 1, 2)

    return call
