"""Sweeping the problem too, a list of settings, and several metrics."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import Compiles, close, stream

import tdjax as td

ALPHAS, OPTIONS = {"alpha": [0.01, 0.05]}, {"seeds": 3, "steps": 80}


def garnet(discount=0.9, features=3):
    return td.Garnet(8, 2, 2, features, discount=discount)


def test_numbers_of_the_problem_are_batched_and_sizes_run_one_at_a_time():
    grid = {"discount": [0.5, 0.9], "alpha": [0.01, 0.05], "features": [2, 3]}
    result = td.sweep(td.TD, grid, garnet, curve=[40], **OPTIONS)
    assert result["error"].dims == ("discount", "alpha", "features", "seed")
    assert result.attrs["unbatched"] == ["features"]
    assert result.attrs["problem_keys"] == ["discount", "features"]
    for discount, features in [(0.5, 2), (0.9, 3)]:
        alone = td.sweep(td.TD, ALPHAS, garnet(discount, features), curve=[40], **OPTIONS)
        part = result.sel(discount=discount, features=features)
        close(part["error"], alone["error"])
        close(part["curve"], alone["curve"])
        close(part["weights"][..., :features], alone["weights"])
        assert np.isnan(part["weights"][..., features:]).all()


def test_a_key_that_both_functions_name_goes_to_both():
    result = td.sweep(
        lambda discount: td.TD(alpha=0.1 * (1 - discount)),
        {"discount": [0.5, 0.8]},
        garnet,
        **OPTIONS,
    )
    alone = td.fit(td.TD(alpha=0.02), garnet(0.8).sample(80, 2))
    close(result["weights"].sel(discount=0.8, seed=2), alone.weights)


def test_the_problem_is_differentiable_in_the_pure_function():
    def error(discount):
        grid = ALPHAS | {"discount": jnp.stack([discount, 0.9])}
        return td.sweep_arrays(td.TD, grid, garnet, seeds=2, steps=20)["error"][:, 0].sum()

    nearby = td.sweep(td.TD, ALPHAS | {"discount": [0.5, 0.5 + 1e-7]}, garnet, seeds=2, steps=20)
    difference = nearby["error"].sum(["alpha", "seed"]).diff("discount").item() / 1e-7
    close(jax.jit(jax.jacfwd(error))(0.5), difference, rtol=1e-4)


def test_a_function_may_make_recorded_data():
    def scaled(scale):
        return stream()._replace(reward=scale * stream().reward)

    weights = td.sweep(td.TD, ALPHAS | {"scale": [1, 3]}, scaled)["weights"]
    close(weights.sel(scale=3), 3 * weights.sel(scale=1))


def test_a_list_of_settings_is_one_batch():
    settings = [{"lam": lam, "alpha": lam / 20 + 0.01} for lam in np.linspace(0, 0.9, 7).tolist()]
    result = td.sweep(td.TD, settings, garnet(), **OPTIONS)
    assert result["error"].dims == ("setting", "seed") and result.attrs["unbatched"] == []
    assert result["lam"].values.tolist() == [each["lam"] for each in settings]
    close(result["weights"][4, 1], td.fit(td.TD(**settings[4]), garnet().sample(80, 1)).weights)
    with Compiles() as again:
        td.sweep(td.TD, settings[::-1], garnet(), **OPTIONS)
    assert again.count == 0


def test_a_list_may_mix_text_and_keys_of_the_problem():
    settings = [
        {"alpha": alpha, "weighting": weighting, "discount": discount}
        for alpha, weighting, discount in [
            (0.01, "error", 0.5),
            (0.02, "target", 0.6),
            (0.03, "error", 0.7),
        ]
    ]

    def problem(discount):
        return td.Garnet(8, 2, 2, 3, discount=discount, off_policy=True)

    result = td.sweep(td.TD, settings, problem, **OPTIONS)
    for number, each in enumerate(settings):
        learner = td.TD(alpha=each["alpha"], weighting=each["weighting"])
        alone = td.fit(learner, problem(each["discount"]).sample(80, 2))
        close(result["weights"][number, 2], alone.weights)


def test_several_metrics_equal_a_sweep_for_each():
    def size(estimate):
        return estimate.weights @ estimate.weights

    options = OPTIONS | {"window": 0.5, "curve": [0, 30]}
    metrics = {"bellman": "projected_bellman", "rms": "rms", "size": size}
    result = td.sweep(td.TD, ALPHAS, garnet(), metric=metrics, goal={"size": "max"}, **options)
    assert (result.attrs["metrics"], result.attrs["goals"]) == (
        ["bellman", "rms", "size"],
        ["min", "min", "max"],
    )
    for name, metric in metrics.items():
        alone = td.sweep(td.TD, ALPHAS, garnet(), metric=metric, **options)
        close(result[name], alone["error"])
        close(result[f"{name}_curve"], alone["curve"])
    assert result["error"].equals(result["bellman"]) and result["curve"].dims[-1] == "step"


@pytest.mark.parametrize(
    ("grid", "data", "options", "message"),
    [
        ([{"alpha": 0.1}, {"alpha": 0.2, "lam": 0}], garnet(), {}, "settings 0 and 1 has 'lam'"),
        ([], garnet(), {}, "or a list of settings"),
        (ALPHAS | {"discont": [0.5]}, garnet, {}, "neither make nor.*discount"),
        (ALPHAS, lambda discount: garnet(), {}, "'discount', which the problem's function needs"),
        (ALPHAS | {"discount": [0.5, 1.5]}, garnet, {}, "discount"),
        (ALPHAS, garnet(), {"metric": [lambda e: 0.0, lambda e: 1.0]}, "Name them in a dict"),
        (ALPHAS, garnet(), {"metric": {"weights": "rms"}}, "Rename that metric"),
        (ALPHAS, garnet(), {"metric": {"a": "rms", "error": "rms"}}, "Rename that metric"),
        (ALPHAS, garnet(), {"metric": []}, "must be a name"),
    ],
)
def test_a_question_that_cannot_be_answered_is_refused(grid, data, options, message):
    with pytest.raises(td.InputError, match=message):
        td.sweep(td.TD, grid, data, **OPTIONS, **options)


@pytest.mark.parametrize("run", [td.run, lambda x, data: td.sweep(lambda: x, {}, data)])
@pytest.mark.parametrize(
    ("field", "value"),
    [
        ("features", np.nan),
        ("next_features", np.inf),
        ("reward", np.nan),
        ("discount", 1.5),
        ("rho", -1),
    ],
)
def test_a_bad_value_that_the_loop_meets_is_named(run, field, value):
    data = jax.tree.map(np.nan_to_num, stream())
    data.discount[17] = 0.9
    getattr(data, field)[17] = value
    with pytest.raises(td.InputError, match=f"{field} is .* at row 17"):
        run(td.TD(alpha=0.01), data)
