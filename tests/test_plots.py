"""What each plot draws, read back from its axes and compared with the result's own numbers."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from helpers import close

import tdjax as td

GRID = {"lam": [0, 0.5, 0.9], "alpha": [0.001, 0.01, 0.1, 100]}  # The last diverges.
PLOTS = {
    "curves": td.plot.curves,
    "sensitivity": lambda result, ax=None: td.plot.sensitivity(result, "alpha", ax),
    "heatmap": lambda result, ax=None: td.plot.heatmap(result, "alpha", "lam", ax),
    "spread": td.plot.spread,
}


@pytest.fixture(scope="module")
def result():
    return td.sweep(td.TD, GRID, td.Garnet(10, 2, 2, 4), seeds=4, steps=500, curve="log")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def mean_error(result):
    return result["error"].mean("seed").where(~result["diverged"].any("seed"))


def marks(ax, marker):
    return [
        line.get_xydata().tolist()
        for line in ax.lines
        if line.get_marker() == marker and line.get_linestyle() == "None"
    ]


def test_curves_show_the_best_setting_inside_its_band(result):
    ax, best = td.plot.curves(result, band="std"), result["curve"].sel(td.best(result))
    close(ax.lines[0].get_ydata(), best.mean("seed"), rtol=1e-5)
    band = ax.collections[0].get_paths()[0].vertices[:, 1]
    close(band.max(), (best.mean("seed") + best.std("seed")).max(), rtol=1e-5)
    assert ax.get_xscale() == "log"


def test_sensitivity_holds_the_rest_at_their_best_and_marks_divergence(result):
    ax = td.plot.sensitivity(result, "alpha")
    close(ax.lines[0].get_ydata()[:3], mean_error(result).min("lam")[:3], rtol=1e-5)
    assert [x for x, _ in marks(ax, "x")[0]] == [100]
    assert (ax.get_xscale(), td.plot.sensitivity(result, "lam").get_xscale()) == ("log", "linear")


def test_a_learner_without_the_hyperparameter_is_a_level_line(result):
    ax = td.plot.sensitivity({"TD": result, "fixed": result.sel(alpha=0.01, drop=True)}, "alpha")
    close(ax.lines[0].get_ydata(), mean_error(result).sel(alpha=0.01).min().item(), rtol=1e-5)
    assert "fixed" in [text.get_text() for text in ax.get_legend().texts]


def test_a_dict_of_results_is_ranked_tabled_and_saved(result, tmp_path):
    both = {"all": result, "slow": result.sel(alpha=[0.001])}
    assert td.best(both) == {label: td.best(each) for label, each in both.items()}
    td.save(both, tmp_path / "both.nc")
    stored = td.load(tmp_path / "both.nc")
    close(stored["sweeps/slow"]["error"], both["slow"]["error"])
    assert td.summary(stored) == td.summary(both) and "alpha=0.001" in td.summary(both)


def test_a_heat_map_stars_the_best_and_crosses_out_the_diverged(result):
    ax, best = td.plot.heatmap(result, "alpha", "lam"), td.best(result)
    close(ax.images[0].get_array().filled(np.nan), mean_error(result), rtol=1e-5)
    assert marks(ax, "*") == [[[GRID[name].index(best[name]) for name in ("alpha", "lam")]]]
    assert marks(ax, "x") == [[[3, 0], [3, 1], [3, 2]]]


def test_spread_has_a_dot_for_each_setting_that_did_not_diverge(result):
    ax = td.plot.spread(result)
    close(ax.collections[0].get_offsets()[:, 1], mean_error(result)[:, :3].values.ravel(), 1e-5)
    assert ax.texts[0].get_text() == "×25%"


@pytest.mark.parametrize("name", PLOTS)
def test_it_draws_on_given_axes_with_any_label_and_when_all_diverged(name, result):
    for each in (result, result.sel(alpha=[100]), result.isel(seed=0)):
        figure, ax = plt.subplots()
        assert PLOTS[name]({r"_costs $\nonsense{$": each}, ax) is ax
        figure.canvas.draw()


def test_a_learner_keeps_its_colour_and_shares_it_with_none_in_the_plot(result):
    def colours(*labels):
        ax = td.plot.curves(dict.fromkeys(labels, result))
        return dict(zip(labels, (line.get_color() for line in ax.lines)))

    first, second = colours("TD", "mine", "LSTD"), colours("LSTD", "TDRC", "mine", "TD")
    assert first.items() <= second.items()
    assert len(set(colours("TD", "AverageTD", "mine", *"abcdefghi").values())) == 12


def test_mistakes_name_the_remedy(result):
    with pytest.raises(td.InputError, match="curve='log'"):
        td.plot.curves(result.drop_vars("curve"))
    with pytest.raises(td.InputError, match="alpha"):
        td.plot.sensitivity(result, "alfa")
    with pytest.raises(td.InputError, match="Pick one of a, b"):
        td.plot.heatmap({"a": result, "b": result}, "lam", "alpha")
