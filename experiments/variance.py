"""Figures 2 to 6 of Tamar, Di Castro & Mannor (2016), and the value at risk."""

import jax
import matplotlib.pyplot as plt
import numpy as np
from common import panels, run
from scipy.stats import norm

import tdjax as td

LAMS = (0, 0.3, 0.7, 1)
# The numbers of trajectories, and the runs for each. Long runs vary little, so one is enough.
BUDGETS, RUNS = [500, 2000, 10_000, 50_000, 200_000], [20, 20, 20, 1, 1]
PIECE_STEPS = 16_384
# The 29th of 30 quantiles has the level 0.95, at which a normal return lies this far from its mean.
QUANTILES, AT_RISK, NORMAL_AT_RISK = 30, 28, 1.645


def chain_figure():
    chain, x = td.VarianceChain(), np.arange(1, 31)
    true, features = chain.moments(), chain.features[:30]
    free = chain.moment_fixed_point(lam=0.95, value_columns=[0, 1])
    fits = {"fitted": free, "fitted, constrained": td.nonnegative_variance(free, features)}
    figure, axes = panels(1, 3)
    figure.set_size_inches(14, 4)
    for ax, name, values in zip(axes, "JMV", (true.mean, true.raw[1], true.variance)):
        ax.plot(x, values[:30], "k", label="true")
        ax.set(xlabel="state", ylabel=name)
    for (label, fit), look in zip(fits.items(), ("o--", "x:")):
        for ax, values in zip(
            axes, (fit.value(features), fit.moment(features, 2), fit.variance(features))
        ):
            ax.plot(x, values, look, markersize=4, label=label)
    axes[2].axhline(0, color="0.6", linewidth=0.8)
    axes[0].legend()
    return figure


def radial_basis():
    return td.features.RadialBasis(low=[0.7, 0], high=[1.3, 19], counts=[11, 7])


def lspi_boundary(put, samples=100_000, seed=0):
    """Learn when to exercise from single steps at random states, with both actions at each."""
    rng, basis = np.random.default_rng(seed), radial_basis()

    def features(states):
        return np.concatenate([basis(states), put.payoff(states[..., :1])], -1)

    states = np.stack(
        [rng.uniform(0.65, 1.35, samples), rng.integers(put.periods, size=samples)], 1
    )
    reached = put.move(states, rng.random(samples))
    expires = reached[:, 1] == put.periods
    held = np.where(expires, put.discount * put.payoff(reached[:, 0]), 0)
    data = td.Transition(
        np.tile(features(states), (2, 1)),
        np.concatenate([held, put.payoff(states[:, 0])]),
        np.tile(features(reached), (2, 1)),
        np.concatenate([np.where(expires, 0, put.discount), np.zeros(samples)]),
    )
    policy = td.lspi(data, np.repeat([0, 1], samples), num_actions=2)
    # Exercising above the strike pays nothing, so the policy decides only the prices below it.
    return put.boundary_of(lambda s: policy.action(features(s)) == 1, np.linspace(0.7, 1, 301))


def estimates(learner, episodes, features, budgets):
    """The estimate after each number of episodes, in one pass."""
    ends, state = np.flatnonzero(episodes.last)[np.array(budgets) - 1] + 1, None
    for start, end in zip([0, *ends], ends):
        for first in range(start, end, PIECE_STEPS):
            piece = td.Transition(
                *(field[first : min(end, first + PIECE_STEPS)] for field in episodes)
            )
            here, there = (padded(features, s) for s in (piece.features, piece.next_features))
            state = td.run(learner, piece._replace(features=here, next_features=there), state)
        yield learner.estimate(state)


def padded(features, states):
    """`features(states)` at one fixed length, so that each new length compiles nothing."""
    whole = features(np.pad(states, ((0, PIECE_STEPS - len(states)), (0, 0)), "edge"))
    return jax.tree.map(lambda x: np.asarray(x)[: len(states)], whole)


def methods(boundary):
    """By name: the learner, its features, and where its episodes start."""
    basis = radial_basis()
    tiles = td.features.Tiles(low=[0.7, 0], high=[1.3, 20], counts=[30, 20])
    cells = td.features.Tiles(
        low=[0.685, 0], high=[1.315, 20], counts=[21, 20]
    )  # One for each point.
    smooth, coarse, own = (
        jax.jit(lambda s, f=f: f(s)) for f in (basis, tiles.sparse, cells.sparse)
    )
    uniform = td.PutHolder(basis, boundary=boundary)
    return {
        "LSTD(0), radial basis": (td.VarianceLSTD(0, ridge=1e-6), smooth, uniform),
        "Monte Carlo": (
            td.MonteCarlo(),
            own,
            td.PutHolder(cells, boundary=boundary, starts="points"),
        ),
        **{f"LSTD({lam}), tiles": (td.VarianceLSTD(lam), coarse, uniform) for lam in LAMS},
        "direct regression, tiles": (td.DirectRegression(), coarse, uniform),
    }


def errors_of(method, budgets, seed):
    learner, features, problem = method
    true = np.sqrt(problem.put.moments(problem.points, problem.boundary)[1])
    fits = estimates(learner, problem.episodes(budgets[-1], seed), features, budgets)
    return [np.sqrt(np.mean((fit.std(features(problem.points)).value - true) ** 2)) for fit in fits]


def error_table(boundary, budgets, runs):
    """For each method, the errors of each budget's runs. `runs` says how many each budget gets."""
    table = {}
    for name, method in methods(boundary).items():
        # Direct regression equals LSTD(1) and is slower, so it stops after the small budgets.
        own = budgets[:3] if name.startswith("direct") else budgets
        rows = [
            errors_of(method, [budget for budget, count in zip(own, runs) if seed < count], seed)
            for seed in range(runs[0])
        ]
        table[name] = {
            budget: np.array([row[place] for row in rows[:count]])
            for place, (budget, count) in enumerate(zip(own, runs))
        }
    return table


def error_figure(table, names):
    figure, ax = panels(1, 1)
    for name, marker in zip(names, "osD^x"):
        means, deviations = ([f(runs) for runs in table[name].values()] for f in (np.mean, np.std))
        dashes = ":" if name.startswith("direct") else "-"
        ax.errorbar(
            list(table[name]), means, deviations, fmt=marker + dashes, capsize=3, label=name
        )
    ax.set(xscale="log", yscale="log", xlabel="trajectories", ylabel="RMS error of √V")
    ax.set_yticks([0.002, 0.005, 0.01, 0.02], ["0.002", "0.005", "0.01", "0.02"])
    ax.tick_params(axis="y", which="minor", labelleft=False)
    ax.set_title("Mean and standard deviation over the runs")
    ax.legend()
    return figure


def maps_figure(maps, boundary, shared_scale):
    """Each map is a function of states, drawn over prices and times."""
    figure, axes = plt.subplots(1, len(maps), figsize=(5.5 * len(maps), 4.2), layout="constrained")
    prices, times = np.linspace(0.7, 1.3, 241), np.arange(len(boundary))
    states = np.stack(np.meshgrid(prices, times), -1)
    for ax, (title, function) in zip(axes, maps.items()):
        mesh = ax.pcolormesh(
            times, prices, np.transpose(function(states)), vmin=0, vmax=shared_scale
        )
        ax.step(times, boundary, "w--", where="mid", linewidth=1)
        ax.set(title=title, xlabel="time (dashed: exercise below)", ylabel="price", ylim=(0.7, 1.3))
        ax.locator_params(axis="x", integer=True)
        figure.colorbar(mesh)
    return figure


def risk_figure(put, boundary, steps):
    """The seller's value at risk, learned by quantile TD, beside what the variance suggests."""
    basis = radial_basis()
    problem = td.PutHolder(basis, boundary=boundary)

    learner = td.Averaged(td.QuantileTD(QUANTILES, alpha=td.Harmonic(0.003, 100_000)), power=2)
    run = td.sweep(lambda: learner, {}, problem, steps=steps).sel(seed=0)
    learned = td.load(run, like=learner.estimate(learner.init(basis.size)))
    moments = td.fit(td.VarianceLSTD(ridge=1e-6), problem.sample(min(steps, 200_000)))

    def at_risk(states):
        features = basis(states)
        mean, std = moments.value(features), moments.std(features).value
        return {
            "exact": put.quantiles(states, boundary, learned.levels)[:, AT_RISK],
            "QuantileTD": learned.quantiles(features)[:, AT_RISK],
            "mean + 1.645 √V, by LSTD": mean + NORMAL_AT_RISK * std,
        }

    exact, *others = (found := at_risk(problem.points)).values()
    for name, values in zip(list(found)[1:], others):
        print(
            f"RMS error of the value at risk, {name}: {np.sqrt(np.mean((values - exact) ** 2)):.4f}"
        )

    figure, (whole, risk, spread) = panels(1, 3)
    figure.set_size_inches(15, 4.2)
    start, levels = np.array([1.0, 0]), np.linspace(0.002, 0.998, 500)
    mean, variance = put.moments(start, boundary)
    whole.plot(levels, put.quantiles(start, boundary, levels), "k", label="exact")
    whole.plot(learned.levels, learned.quantiles(basis(start)), "o", label="QuantileTD")
    whole.plot(levels, mean + variance**0.5 * norm.ppf(levels), "--", label="normal, same J and V")
    whole.set(title="The payoff from price 1 at time 0", xlabel="level", ylabel="quantile")

    prices = np.linspace(boundary[0], 1.3, 200)
    states = np.stack([prices, 0 * prices], 1)
    for (name, values), look in zip(at_risk(states).items(), ("k", "-", "--")):
        risk.plot(prices, values, look, label=name)
    risk.set(title="The value at risk (level 0.95) at time 0", xlabel="price", ylabel="payoff")
    spread.plot(prices, np.sqrt(put.moments(states, boundary)[1]), "k", label="exact")
    spread.plot(prices, learned.std(basis(states)).value, label="QuantileTD")
    spread.plot(prices, moments.std(basis(states)).value, "--", label="LSTD")
    spread.set(title="The standard deviation at time 0", xlabel="price", ylabel="√V")
    for ax in (whole, risk, spread):
        ax.legend()
    return figure


def main(out, quick, overwrite):
    yield 2, chain_figure()

    put = td.AmericanPut()
    boundary = put.optimal_boundary() if quick else lspi_boundary(put)
    worth, best = (put.moments([1.0, 0], each)[0] for each in (boundary, put.optimal_boundary()))
    print(f"The policy is worth {worth:.5f} at the start price, {worth / best:.2%} of the optimum.")

    def true_std(states):
        return np.sqrt(put.moments(states, boundary)[1])

    maps = {"true J": lambda states: put.moments(states, boundary)[0], "true √V": true_std}
    yield 3, maps_figure(maps, boundary, None)

    budgets, runs = ([50, 100], [1, 1]) if quick else (BUDGETS, RUNS)
    table, chosen = error_table(boundary, budgets, runs), methods(boundary)
    print(f"{'RMS error of √V':26}", *(f"{budget:7}" for budget in budgets))
    for name, row in table.items():
        print(f"{name:26}", *(f"{errors.mean():7.5f}" for errors in row.values()))
    yield 4, error_figure(table, list(table)[:3])
    yield 6, error_figure(table, list(table)[2:])

    def fitted_std(learner, features, problem):
        (fit,) = estimates(learner, problem.episodes(2000), features, [2000])
        return lambda states: np.where(
            put.stops(states, boundary), 0, fit.std(features(states)).value
        )

    maps = {
        "√V by LSTD(0.3), 2,000 trajectories": fitted_std(
            td.VarianceLSTD(0.3, ridge=1e-6), *chosen["LSTD(0), radial basis"][1:]
        ),
        "√V by Monte Carlo, 2,000 trajectories": fitted_std(*chosen["Monte Carlo"]),
        "true √V": true_std,
    }
    yield 5, maps_figure(maps, boundary, 0.08)
    yield "_risk", risk_figure(put, boundary, 2000 if quick else 2_000_000)


if __name__ == "__main__":
    run(main, __doc__, "variance")
