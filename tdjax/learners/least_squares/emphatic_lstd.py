from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import ArrayLike, DTypeLike, Int

from tdjax.core.blocks import block_traces, last_row
from tdjax.core.moments import SolvedEstimate
from tdjax.core.transition import Transition
from tdjax.learners.emphasis import Emphatic, FollowOn
from tdjax.learners.least_squares.batch_lstd import BatchLSTD
from tdjax.learners.least_squares.sums import SumsState, add_block


class EmphaticSums(NamedTuple):
    inner: SumsState
    follow_on: FollowOn


class EmphaticLSTD(Emphatic, BatchLSTD):
    """The fixed point of `EmphaticTD`, by least squares.

        F = 1 + β ρ_{i−1} F          z = e z + (λ + (1 − λ) F) φ
        A += z Δφᵀ                   b += ρ r z

    Source: Yu (2015).

    >>> import numpy as np, tdjax as td
    >>> loop = td.Transition(np.ones((5000, 1)), 1.0, np.ones((5000, 1)), 0.5)  # worth 2
    >>> round(float(td.fit(td.EmphaticLSTD(lam=0.5), loop).weights[0]), 1)
    2.0
    """

    def init(
        self, num_features: int, *, weights: ArrayLike | None = None, dtype: DTypeLike | None = None
    ) -> Any:
        inner = super().init(num_features, weights=weights, dtype=dtype)
        zero = inner.orders[0].decay
        return EmphaticSums(inner, FollowOn(zero, zero))

    def step_block(self, state: Any, block: Transition, length: Int[ArrayLike, ""]) -> Any:
        (start, (sums,)), before = state
        t = self.terms(block, start, leading=1)
        decays, ones = self.follow_on_decay(t, block), jnp.ones_like(t.rho)[:, None]
        follow_on = block_traces(before.value[None], jnp.append(before.decay, decays[:-1]), ones)
        sums = add_block(sums, t, 1, length, self.emphasis(follow_on) * t.features)
        after = FollowOn(last_row(follow_on[:, 0], length), last_row(decays, length))
        return EmphaticSums(SumsState(start, (sums,)), after)

    def estimate(self, state: Any) -> SolvedEstimate:
        return super().estimate(state.inner)
