"""The learners beyond the survey, each against its paper's equations written out in NumPy."""

# ruff: noqa: B023

import numpy as np
import optax
import pytest
from helpers import close, random_mdp, rows, stream
from hypothesis import given
from hypothesis import strategies as st

import tdjax as td

ALPHA, BETA = 0.05, 0.1


def by_the_book(name, data, lam, decay=None):
    """With ρ inside the trace and a plain TD error, as the papers have it."""
    theta, w, z, plain = np.zeros((4, 3))
    follow = before = rho_before = 0.0
    for x, r, y, g, rho, last in zip(
        *data._replace(next_features=np.nan_to_num(data.next_features))
    ):
        follow = 1 + rho_before * (before if decay is None else decay * (before > 0)) * follow
        emphasis = lam + (1 - lam) * follow if name == "emphatic" else 1
        z, plain = rho * (before * lam * z + emphasis * x), before * lam * plain + x

        def direction(theta, w):
            error, fix = r + (g * y - x) @ theta, g * (1 - lam * (not last)) * (z @ w) * y
            if name == "hybrid":
                return error * z + (x - g * y) * ((z - plain) @ w), error * z - (x - g * y) * (
                    plain @ w
                )
            main = {"emphatic": error * z, "tdc": error * z - fix, "tdrc": error * z - fix}
            return main.get(name, (x @ w) * x - fix), error * z - (x @ w) * x - (name == "tdrc") * w

        change = direction(theta, w)
        if name == "proximal":
            change = direction(theta + ALPHA * change[0], w + BETA * change[1])
        theta, w = theta + ALPHA * change[0], w + BETA * change[1]
        before, rho_before = g * (not last), rho
    return theta


@given(st.integers(0, 99), st.floats(0, 1))
def test_each_follows_its_papers_equations(seed, lam):
    data, both = stream(seed), {"alpha": ALPHA, "beta": BETA}
    for name, learner in {
        "tdc": td.TDC(lam, weighting="error", simultaneous=True, **both),
        "gtd2": td.GTD2(lam, weighting="error", simultaneous=True, **both),
        "tdrc": td.TDRC(lam, **both),
        "hybrid": td.HybridTD(lam, **both),
        "proximal": td.ProximalGTD2(lam, **both),
        "emphatic": td.EmphaticTD(lam, alpha=ALPHA),
    }.items():
        close(td.fit(learner, data).weights, by_the_book(name, data, lam), atol=1e-10, err_msg=name)
    variant = td.EmphaticTD(lam, alpha=ALPHA, beta=0.4)
    close(td.fit(variant, data).weights, by_the_book("emphatic", data, lam, 0.4), atol=1e-10)


def test_identities_with_td():
    def same(first, second, data):
        close(td.fit(first, data).weights, td.fit(second, data).weights, rtol=1e-10)

    def plain(lam, **options):
        return td.TD(lam, alpha=ALPHA, weighting="error", **options)

    off, on = stream(), stream(off_policy=False)
    same(td.HybridTD(0.7, alpha=ALPHA, beta=BETA), plain(0.7), on)
    same(td.EmphaticTD(1, alpha=ALPHA), plain(1), off)
    same(td.EmphaticTD(0.3, alpha=ALPHA, beta=0), plain(0.3), off)
    same(td.TDRC(0.3, alpha=ALPHA), td.TDRC(0.3, alpha=ALPHA, beta=ALPHA), off)
    same(plain(0.7, trace_cap=0), plain(0), off)
    same(plain(0.7, trace_cap=np.inf), plain(0.7), off)
    same(plain(0.7, trace_cap=1), plain(0.7, trace_cut=td.cuts.VTrace()), off)


def test_true_online_td_equals_the_online_lambda_return_algorithm():
    data, lam, history = stream(steps=12, episodic=False, off_policy=False), 0.8, [np.ones(3)]
    for horizon in range(1, 13):
        values = [data.next_features[i] @ history[i] for i in range(horizon)]
        targets, theta = [values[-1]], history[0]
        for i in reversed(range(horizon)):
            targets.append(data.reward[i] + 0.9 * ((1 - lam) * values[i] + lam * targets[-1]))
        for x, target in zip(data.features, targets[:0:-1]):
            theta = theta + 0.3 * (target - x @ theta) * x
        history.append(theta)
    close(td.fit(td.TrueOnlineTD(lam, alpha=0.3), data, weights=np.ones(3)).weights, history[-1])


def test_implicit_td_solves_its_fixed_point_equation():
    data, learner = stream(episodic=False, off_policy=False), td.ImplicitTD(0.7, alpha=50)
    state, t = td.run(learner, rows(data, slice(39))), rows(data, 39)
    trace = 0.63 * state.trace + t.features
    known = t.reward + (0.9 * t.next_features + 0.63 * state.trace) @ state.weights
    solved = np.linalg.solve(
        np.eye(3) + 50 * np.outer(trace, trace), state.weights + 50 * known * trace
    )
    close(learner.step(state, t).weights, solved)


@pytest.mark.parametrize("rho", [0.1, 1.9])
def test_implicit_td_solves_its_equation_off_policy_and_never_overshoots(rho):
    ones = np.ones((1, 1))
    found = td.fit(td.ImplicitTD(alpha=1000), td.Transition(ones, 1.0, ones, 0.0, rho=rho))
    close(found.weights, [1000 * rho / (1 + 1000 * rho)])  # θ = αρ(1 − θ)


def test_emphatic_learners_reach_the_emphatic_fixed_point():
    mdp, lam = random_mdp(width=2, discount=0.6), 0.3
    flow = np.asarray(mdp.target[..., None] * mdp.transitions)
    moves, rewards, eye = 0.6 * flow.sum(1), (flow * mdp.rewards).sum((1, 2)), np.eye(5)
    share = mdp.stationary()
    emphasis = lam * share + (1 - lam) * np.linalg.solve(eye - moves.T, share)
    left = (mdp.features.T * emphasis) @ np.linalg.inv(eye - lam * moves)
    expected = np.linalg.solve(left @ (eye - moves) @ mdp.features, left @ rewards)
    data = mdp.sample(500_000)
    close(td.fit(td.EmphaticLSTD(lam), data).weights, expected, atol=0.015)
    close(
        td.fit(td.EmphaticTD(lam, alpha=td.Harmonic(0.02, 1000)), data).weights, expected, atol=0.03
    )


@pytest.mark.parametrize(
    ("options", "kept"),
    [
        ({"trace_cap": 2}, [0.8 * 2, 0.8 * 0.5]),
        ({"trace_cut": td.cuts.TreeBackup()}, [0.8 * 0.9, 0.8 * 0.2]),
        ({"trace_cut": td.cuts.ABTD(1, 3)}, [1, 2.2 * 0.2]),
    ],
)
def test_a_cut_changes_the_trace_and_not_the_error(options, kept):
    rho, chance = np.array([3, 0.5, 5]), np.array([0.9, 0.2, 1])
    data = td.ActionTransition(np.eye(3), [0, 0, 1], np.eye(3, k=1), [1, 1, 0], rho, False, chance)
    close(td.fit(td.TD(0.8, alpha=1, **options), data).weights, [5 * np.prod(kept), 5 * kept[1], 5])


def test_cut_traces_keep_the_tabular_values_and_a_true_gradient():
    mdp, cut = random_mdp(width=None), td.cuts.TreeBackup()
    result = td.sweep(lambda: td.LSTD(0.9, trace_cut=cut), {}, mdp, steps=200_000)
    close(result["weights"][0], mdp.values(), atol=0.03)
    with pytest.raises(td.InputError, match="target_prob=True"):
        td.fit(td.LSTD(0.9, trace_cut=cut), mdp.sample(5))

    data = stream()._replace(last=stream().last | (np.arange(40) == 39))
    start, capped = np.ones(3), {"lam": 0.9, "trace_cap": 0.7}
    residual = td.run(td.BRM(**capped, initial_scale=1e9), data)
    slope = np.linalg.solve(residual.inverse, residual.weights - start)
    close(
        (td.fit(td.GBRM(**capped, alpha=1e-9), data, weights=start).weights - start) / 1e-9,
        slope,
        rtol=1e-4,
    )


def test_an_optimiser_in_place_of_a_step_size():
    data, sgd = stream(), optax.sgd(ALPHA)
    for kind, names in (
        (td.TD, ["alpha"]),
        (td.GBRM, ["alpha"]),
        (td.ProximalGTD2, ["alpha", "beta"]),
        (td.TDRC, ["alpha"]),
    ):
        first, second = (
            td.fit(kind(0.5, **dict.fromkeys(names, each)), data) for each in (sgd, ALPHA)
        )
        close(first.weights, second.weights)
    one = td.Transition(np.ones((1, 1)), 7.0, np.ones((1, 1)), 0.0)
    close(td.fit(td.TD(alpha=optax.adam(0.1)), one).weights, [0.1])
    with pytest.raises(td.InputError, match="cannot be an optimiser"):
        td.ImplicitTD(alpha=sgd)


def test_an_optimisers_hyperparameters_are_swept_in_one_program():
    def make(rate, limit):
        return td.TDC(
            0.5, alpha=optax.chain(optax.clip_by_global_norm(limit), optax.adam(rate)), beta=0.1
        )

    result = td.sweep(make, {"rate": np.arange(1, 21) / 200, "limit": [0.1, 10]}, stream())
    assert result.attrs["path"] == "fast" and not result.attrs["unbatched"]
    close(
        result["weights"].sel(rate=0.05, limit=0.1, seed=0),
        td.fit(make(0.05, 0.1), stream()).weights,
    )


def test_baird():
    baird, options = (
        td.Baird(),
        {"seeds": 5, "metric": "projected_bellman", "curve": [0, 2000, 20_000]},
    )
    assert not baird.stability(0) and baird.stability(1) and not baird.stability(1).finite_variance
    assert td.sweep(lambda: td.TD(alpha=0.01), {}, baird, steps=20_000, **options)["diverged"].all()
    for kind in (td.TDC, td.GTD2, td.TDRC):
        learner = kind(alpha=0.005, beta=0.02, weighting="error")
        curve = td.sweep(lambda each=learner: each, {}, baird, steps=20_000, **options)[
            "curve"
        ].mean("seed")
        assert curve[0] > 8 and curve[2] < 0.02


def test_stability_at_its_known_edge():
    # θ → 2θ of Tsitsiklis and Van Roy, with both states seen equally: A = (5 − 6γ) / 2.
    def problem(discount):
        moves, policies = (
            np.tile(np.eye(2), (2, 1, 1)),
            {"target": [[0, 1]] * 2, "behavior": [[0.5, 0.5]] * 2},
        )
        return td.FiniteMDP(moves, [0, 0], [[1], [2]], discount, **policies)

    close([problem(g).stability().rate for g in (0.8, 0.9)], [0.1, -0.2])
    assert td.Collision().draw(0).stability() and td.RandomWalk("dependent").stability(0.5)


def test_classic_problems():
    close(td.BoyanChain().values(), -2 * np.arange(13))
    close(td.BoyanChain().fixed_point(0.4), [0, -8, -16, -24], atol=1e-9)
    close(td.RandomWalk().values()[1:6], np.arange(1, 6) / 6)
    close(td.RandomWalk("inverted").features[1], [0, 0.5, 0.5, 0.5, 0.5])
    close(
        td.RandomWalk("dependent").features[1:6] ** 2 * 6,
        [[6, 0, 0], [3, 3, 0], [2, 2, 2], [0, 3, 3], [0, 0, 6]],
    )
    collision = td.Collision().draw(3)
    close(collision.values()[:8], 0.9 ** np.arange(7, -1, -1))
    close(collision.stationary() * 35, [2, 4, 6, 8, 8, 4, 2, 1, 0], atol=1e-9)
    assert (collision.features.sum(1) == 3).all()


def test_collision_agrees_with_the_published_figures():
    study = td.run_study(
        "collision", changes={"only": ["TD", "emphatic TD", "V-trace"], "grid.lam": [0, 1]}
    )
    best = {
        name: leaf["error"].mean("seed").min("alpha").values
        for name, leaf in study["collision"].children.items()
    }
    close(
        [*best["TD"], best["emphatic TD"][0], best["V-trace"][1]],
        [0.32, 0.10, 0.12, 0.16],
        atol=0.02,
    )


def test_tune_is_the_same_whether_or_not_it_keeps_the_steps(monkeypatch):
    def history(**options):
        start, problem = {"lam": 0.5, "alpha": 0.05}, td.Garnet(6, 2, 2, 3)
        return td.tune(td.TD, start, problem, seeds=3, steps=5000, iterations=2, **options).history

    kept = history()
    monkeypatch.setattr("tdjax.engine.tune._MOST_SAMPLED_BYTES", 0)
    close(kept, history(path="plain"))


def test_tune_finds_a_known_optimum_and_keeps_its_bounds():
    def make(lam, alpha, weighting):
        return td.TD(lam, alpha=alpha, weighting=weighting)

    # Two steps to a reward of 1: the first state learns αλ, the second α. Both should be 1.
    chain = td.FiniteMDP(np.eye(3, k=1), [0, 1, 0], np.eye(3), 1, terminal=[2], start=[1, 0, 0])
    start = {"lam": 0.5, "alpha": 0.2, "weighting": "error"}
    tuned = td.tune(make, start, chain, steps=2, iterations=60)
    close([tuned.setting["lam"], tuned.setting["alpha"]], [1, 1], atol=0.03)
    assert (
        tuned.setting["lam"] <= 1 and tuned.error == tuned.history.min() < 0.03 < tuned.history[0]
    )
    held = td.tune(make, start, chain, steps=2, bounds={"alpha": (0.1, 0.4), "lam": (0.5, 0.5)})
    assert held.setting == pytest.approx(start | {"alpha": 0.4})
