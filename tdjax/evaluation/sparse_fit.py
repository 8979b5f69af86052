"""LSTD(λ) with one-hot features, however many, by sparse matrices.

A "state" here is one feature: a state for LSTD, and a state with an action for LSTD-Q. At λ = 0
the equations are those of the Markov chain that the log's counts describe. With traces the matrix
is no longer sparse, so it is never formed: its product with a vector is a pass over the log.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.sparse import csr_array, eye_array, kron

from tdjax.evaluation.basis import ActionBasis, PerStep, StateBasis, scale_rows
from tdjax.evaluation.chain_solver import ChainSolver, Vector, closed_states
from tdjax.evaluation.episodes import Groups
from tdjax.evaluation.fit import Fit, Tick
from tdjax.evaluation.recurrences import sums_to_come
from tdjax.evaluation.stand_ins import StandIns


class _Chain(NamedTuple):
    """The Markov chain that some groups of episodes describe.

    Attributes:
        weights: of each step, and 0 in the other groups.
        visits: the sum of those weights for each state.
        transitions: γP, with empty rows for states without visits.
        stand_ins: the values of some of those states.
        unknowns: the states whose values are solved for. The rest are never left, or lie in a
            class that never ends. Unless others stand in for them, their value is 0.
        among_unknowns: γP between the unknowns, with the stand-ins in place.
    """

    weights: PerStep
    visits: Vector
    transitions: csr_array
    stand_ins: StandIns
    unknowns: Int[np.ndarray, " unknown"]
    among_unknowns: csr_array


class TabularSystem:
    """The equations of a basis whose features are one-hot.

    With `cross_fitting`, a fit without a group does not even know which states that group has.
    """

    def __init__(self, basis: StateBasis, groups: Groups, cross_fitting: bool = False) -> None:
        self._cross_fitting = cross_fitting
        rows = np.arange(len(basis.steps.rewards))
        self._basis, self._groups, self._solver = basis, groups, ChainSolver()
        self._states = csr_array(basis.features(rows)).indices
        self._next = csr_array(basis.next_features(rows))
        self._weights, self._discounts = basis.weights(rows), basis.discounts(rows)
        self._decays = basis.trace_decays(rows)
        self._group_of_step = np.repeat(groups.of_episode, groups.lengths)
        # Σ wγ x x′ᵀ for each group, one below the other.
        entries = self._weights * self._discounts, self._group_of_step * basis.width + self._states
        by_group = csr_array(
            (entries[0], (entries[1], rows)), (groups.count * basis.width, len(rows))
        )
        self._flows = by_group @ self._next
        self._whole = self._chain(np.ones(groups.count))

    @property
    def visits(self) -> Vector:
        return self._whole.visits

    @property
    def endless(self) -> Bool[np.ndarray, " state"]:
        """The visited states from which an episode never ends. They exist only at discount 1."""
        endless = self.visits > 0
        endless[self._whole.unknowns] = False
        return endless

    @property
    def has_reward(self) -> Bool[np.ndarray, " state"]:
        return self._total(self._weights * (self._basis.steps.rewards != 0)) > 0

    def fit(self, lam: float, tick: Tick) -> Fit:
        whole, rewards = self._whole, self._basis.steps.rewards
        values, residual = self._solve(whole, rewards, lam)
        squares = rewards**2 + 2 * self._discounts * rewards * (self._next @ values)
        moments, _ = self._solve(whole, squares, lam, order=2)
        tick(self._groups.count)
        return Fit(
            weights=values,
            moment_weights=moments,
            left_out=self._solve_without_each(lam, tick),
            rank=len(whole.unknowns),
            condition=self._condition(),
            residual=residual,
            unvisited=(whole.visits == 0) & (whole.transitions.sum(0) > 0),
        )

    def occupancy(self, start: Vector) -> Vector:
        """The expected discounted arrivals at each state, counted before any stands in for it."""
        whole, visits = self._whole, np.zeros(len(start))
        entering = whole.stand_ins.redirect(csr_array(start[None])).toarray()[0, whole.unknowns]
        visits[whole.unknowns] = self._solver.solve(csr_array(whole.among_unknowns.T), entering)[0]
        return np.maximum(start + visits @ whole.transitions, 0)

    def _solve_without_each(self, lam: float, tick: Tick) -> np.ndarray:
        count = self._groups.count
        left_out = np.zeros((count if count > 1 else 0, self._basis.width))
        for values, kept in zip(left_out, 1 - np.eye(count)):
            values[:] = self._solve(self._chain(kept), self._basis.steps.rewards, lam)[0]
            tick(1)
        return left_out

    def _chain(self, kept: Float[np.ndarray, " group"]) -> _Chain:
        weights = self._weights * kept[self._group_of_step]
        visits, stops = self._total(weights), self._total(weights * (1 - self._discounts)) > 0
        summing = kron(csr_array(kept[None]), eye_array(len(visits)), format="csr")
        flows = csr_array(summing @ self._flows)
        flows.eliminate_zeros()
        transitions = csr_array(scale_rows(1 / np.where(visits > 0, visits, 1), flows))
        stand_ins = self._stand_ins(visits, is_whole=bool(kept.all()))
        redirected = stand_ins.redirect(transitions)
        unknowns = np.flatnonzero(~closed_states(redirected, stops))
        among_unknowns = redirected[unknowns][:, unknowns]
        return _Chain(weights, visits, transitions, stand_ins, unknowns, among_unknowns)

    def _stand_ins(self, visits: Vector, is_whole: bool) -> StandIns:
        if isinstance(self._basis, ActionBasis):
            return StandIns.of_logged_actions(visits, self._basis.encoder.width)
        if is_whole or self._cross_fitting:
            return StandIns.of_one_state(np.zeros(len(visits), bool), 0)
        # As in the dense fit, the commonest state stands in for one that only the group has.
        has_value = np.isin(np.arange(len(visits)), self._whole.unknowns)
        commonest = int(np.argmax(self._whole.visits * has_value))
        return StandIns.of_one_state(has_value & (visits == 0), commonest)

    def _solve(
        self, chain: _Chain, rewards: PerStep, lam: float, order: int = 1
    ) -> tuple[Vector, float]:
        """The values and the relative residual, with the discount raised to the power `order`."""
        further = self._basis.discount ** (order - 1)
        decays, discounts = lam * further * self._decays, further * self._discounts

        def mean_by_state(errors: PerStep) -> Vector:
            """Σ z w δ over the visits. Summing δ backwards in time spares the traces z."""
            sums = self._total(sums_to_come(decays, chain.weights * errors))
            return sums[chain.unknowns] / chain.visits[chain.unknowns]

        def of_all_states(solution: Vector) -> Vector:
            values = np.zeros(self._basis.width)
            values[chain.unknowns] = solution
            return chain.stand_ins.fill(values)

        def product(solution: Vector) -> Vector:
            values = of_all_states(solution)
            return mean_by_state(values[self._states] - discounts * (self._next @ values))

        solution, residual = self._solver.solve(
            further * chain.among_unknowns, mean_by_state(rewards), lam, product if lam else None
        )
        return of_all_states(solution), residual

    def _condition(self) -> float:
        """Of I − γP in the ∞-norm. Its inverse has no negative entry, so one solve gives that."""
        transitions = self._whole.among_unknowns
        lifetimes, _ = self._solver.solve(transitions, np.ones(len(self._whole.unknowns)))
        row_norms = 1 + transitions.sum(1) - 2 * transitions.diagonal()
        return float(row_norms.max(initial=0) * lifetimes.max(initial=0))

    def _total(self, amounts: PerStep) -> Vector:
        return np.bincount(self._states, amounts, self._basis.width)
