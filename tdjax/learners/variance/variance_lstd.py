import equinox as eqx

from tdjax.core.requirements import Needs
from tdjax.learners.variance.moment_lstd import MomentLSTD


class VarianceLSTD(MomentLSTD):
    """The mean and variance of the return by LSTD(λ), in one pass over on-policy data.

        z_J = λγ z_J + φ_J       A += z_J (φ_J − γφ_J′)ᵀ       b += r z_J
        z_M = λγ² z_M + φ_M      C += z_M (φ_M − γ²φ_M′)ᵀ      d += r² z_M      D += 2γr z_M φ_J′ᵀ
        w_J = A⁻¹ b              w_M = C⁻¹ (d + D w_J)

    Source: Tamar, Di Castro & Mannor (2016), Section 4.

    Args:
        lam: λ, the trace decay, in [0, 1].
        value_columns: the columns of the features that J uses. The default is all of them.
        moment_columns: the columns that the higher moments use. The default is all of them.
        weighting: has no effect, since every ratio is 1.
        trace_cap: an upper limit on the ρ by which the trace decays.
        trace_cut: a rule from `td.cuts` that shortens the trace.
        order: the highest moment, as in `MomentLSTD`.
        ridge: added to the diagonal of each matrix, which is a sum over steps and not a mean.

    >>> import numpy as np, tdjax as td
    >>> coin = td.Transition(np.ones((2, 1)), [2, 4], np.ones((2, 1)), discount=0)
    >>> estimate = td.fit(td.VarianceLSTD(), coin)
    >>> f"{estimate.value([1]):.1f}, give or take {estimate.std([1]).value:.1f}"
    '3.0, give or take 1.0'
    """

    needs = Needs(corrects_off_policy=False, off_policy_twin="MomentLSTD(order=2)")
    order: int = eqx.field(static=True, default=2, kw_only=True)
