"""A change to a config takes effect, or the user is told which key wins."""

import tomllib

import pytest

import tdjax as td
from tdjax.study.changes import apply_changes
from tdjax.study.design import specs_of

CONFIG = """
steps = 10
seeds = 2
grid = { alpha = [0.1], lam = [0.5] }
[cases]
plain = { problem = { type = "RandomWalk" } }
short = { problem = { type = "RandomWalk" }, steps = 5, seeds = 1, grid.lam = [0.2] }
19 = { problem = { type = "RandomWalk" }, episodes = 3, only = ["TD"] }
[learners]
TD = { alpha = "$alpha", lam = "$lam" }
own = { type = "TD", alpha = "$alpha", grid.alpha = [0.2] }
listed = { type = "TD", alpha = [0.3, 0.4] }
"""


def specs(changes):
    config = tomllib.loads(CONFIG)
    apply_changes(config, changes)
    return dict(specs_of(config, changes))


@pytest.mark.parametrize(
    ("only", "change", "winner"),
    [
        ("short", {"steps": 7}, "cases.short.steps"),
        ("short", {"episodes": 5}, "cases.short.steps"),
        ("short", {"seeds": 7}, "cases.short.seeds"),
        ("19", {"steps": 3}, "cases.19.episodes"),
        ("short", {"grid.lam": [1]}, "cases.short.grid.lam"),
        ("own", {"grid.alpha": [1]}, "learners.own.grid.alpha"),
        ("listed", {"grid": [{"alpha": 1, "lam": 0}]}, "learners.listed.alpha"),
        ("own", {"cases.plain.grid.alpha": [1]}, "learners.own.grid.alpha"),
        ("listed", {"grid.alpha": [1]}, "learners.listed.alpha"),
    ],
)
def test_an_overridden_change_names_the_key_that_wins(only, change, winner):
    with pytest.raises(td.InputError, match=f"overridden by {winner}. Set that instead"):
        specs(change | {"only": only})
    with pytest.warns(td.TdjaxWarning, match=f"where it is overridden by .*{winner}"):
        specs(change)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"only": "plain", "cases.short.steps": 7}, "none of the sweeps"),
        ({"only": "TD", "learners.own.grid.alpha": [1]}, "none of the sweeps"),
        ({"only": "own", "grid.lam": [1]}, "none of the sweeps"),
        ({"only": ["19", "TD", "own"]}, "overridden by cases.19.only"),
        ({"only": ["19", "plain", "own"]}, "overridden by cases.19.only"),
    ],
)
def test_a_change_to_what_does_not_run_gets_a_warning(changes, message):
    with pytest.warns(td.TdjaxWarning, match=message):
        specs(changes)


def test_changes_that_hold_are_not_remarked_on():
    def lengths(changes):
        return {case: (x.scoring.length, x.scoring.unit) for (case, _), x in specs(changes).items()}

    assert lengths({"only": 19, "cases.19.steps": 7}) == {"19": (7, "step")}
    assert lengths({"only": "plain", "episodes": 7}) == {"plain": (7, "episode")}
    assert lengths({"only": "short", "steps": 5}) == {"short": (5, "step")}
    both = {"only": ["plain", "short"], "steps": 7, "cases.short.steps": 8}
    assert lengths(both) == {"plain": (7, "step"), "short": (8, "step")}

    grid = {"alpha": [0.6], "lam": [0.7]}
    (spec,) = specs({"only": ["plain", "TD"], "grid.lam": [1], "grid": grid}).values()
    assert [key.values for key in spec.grid.keys.values()] == [[0.6], [1]] and grid["lam"] == [0.7]
