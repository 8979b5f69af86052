"""Episodes and flat arrays: every step is joined to the right next state, flag and ratio."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import tdjax as td
from tdjax.core.errors import InputError, TdjaxWarning

NAN = np.nan
EPISODES = st.lists(st.tuples(st.integers(1, 4), st.booleans()), min_size=1, max_size=6)


def rows(data):
    """(state, reward, next state or None, ratio, last) for each step."""
    return [
        (here[0], reward, there[0] if discount else None, rho, last)
        for here, reward, there, discount, rho, last in zip(*data)
    ]


def expected(shapes, drop_cut_steps=False):
    """Episode e visits 10e, 10e + 1, …; leaving x earns −x, with the ratio x + ½."""
    steps = []
    for e, (length, terminated) in enumerate(shapes):
        length -= drop_cut_steps and not terminated
        for t in range(length):
            x, last = 10 * e + t, t == length - 1
            steps.append((x, -x, None if last and terminated else x + 1, x + 0.5, last))
    return steps


@given(EPISODES)
def test_every_layout_gives_the_same_steps(shapes):
    lengths, terminated = zip(*shapes)
    seen = [10.0 * e + np.arange(length + 1) for e, length in enumerate(lengths)]
    left = [states[:-1] for states in seen]
    options = {"terminated": terminated, "discount": 0.5}
    ragged = td.data.from_episodes(seen, [-x for x in left], rho=[x + 0.5 for x in left], **options)
    assert rows(ragged) == expected(shapes)

    block = np.array([np.pad(x, (0, 5 - len(x)), constant_values=NAN) for x in seen])
    padded = td.data.from_episodes(
        block, -block[:, :-1], rho=block[:, :-1] + 0.5, lengths=np.array(lengths), **options
    )
    assert rows(padded) == expected(shapes)

    here, truncated = np.concatenate(left), np.concatenate([x == x[-1] for x in left])
    flat = (here, -here, truncated & np.repeat(terminated, lengths), truncated)
    whole = td.data.from_flat(*flat, next_observations=here + 1, rho=here + 0.5, discount=0.5)
    assert rows(whole) == expected(shapes)
    # Where a termination and a cut-off come at one step, see test_cut_offs.py.
    if (wanted := expected(shapes, drop_cut_steps=True)) and len({*shapes}) == len({*lengths}):
        assert rows(td.data.from_flat(*flat, rho=here + 0.5, discount=0.5)) == wanted


def test_a_time_limit_leaves_the_value_of_an_endless_reward():
    data = td.data.from_episodes(np.ones((50, 3)), np.ones((50, 2)), terminated=False, discount=0.9)
    assert td.fit(td.LSTD(lam=0.7), data).weights == pytest.approx([10], rel=1e-3)


def test_a_terminal_observation_never_reaches_the_feature_map():
    options = {"discount": 1, "feature_map": td.features.OneHot(2).sparse}
    for data in (
        td.data.from_episodes([[0, 1, NAN]], [[2, 3]], terminated=True, **options),
        td.data.from_flat([0, 1], [2, 3], [0, 1], False, next_observations=[1, -1], **options),
    ):
        assert td.fit(td.LSTD(), data).weights == pytest.approx([5, 3], rel=1e-2)


def test_the_end_of_a_flat_log_is_a_timeout_and_the_flags_are_left_alone():
    truncated = np.zeros(3, bool)
    data = td.data.from_flat([1, 2, 3], [[4], [5], [NAN]], False, truncated, discount=0.5)
    assert rows(data) == [(1, 4, 2, 1, False), (2, 5, 3, 1, True)]
    assert not truncated.any()


def test_an_unmarked_jump_cuts_the_trace():
    with pytest.warns(TdjaxWarning, match="first at row 1"):
        data = td.data.from_flat(
            [1, 2, 7], [0, 0, 0], False, False, next_observations=[2, 3, 8], discount=0.5
        )
    assert data.last.tolist() == [False, True, True]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"terminated": None}, "do not say how the episodes ended"),
        ({"terminated": [1, 2]}, "2 at episode 1"),
        ({"terminated": [True]}, r"shape \(2,\)"),
        ({"observations": []}, "no episodes"),
        ({"observations": [[0, 1, 2], [3]]}, "1 observations and 1 rewards in episode 1"),
        ({"observations": [[0, 1, 2], [3, NAN]]}, "nan at episode 1, step 1"),
        ({"observations": [[0, 1, 2], ["a", "b"]]}, "observations of episode 1"),
        ({"observations": [[0, 1, 2], np.eye(2)]}, r"shape \(2,\) in episode 1"),
        ({"rewards": [[0, 1]]}, "1 entries, but observations has 2"),
        ({"rewards": [[0, 1], []]}, "no steps in rewards of episode 1"),
        ({"rho": [[1, -1], [1]]}, "-1 at episode 0, step 1"),
        ({"rho": [[1, 1, 1], [1]]}, "rho of episode 0"),
        ({"lengths": [3, 1]}, "length of episode 0 is 3"),
        ({"lengths": [2, 0]}, r"lengths\[1\]"),
        ({"discount": 2}, "discount"),
    ],
)
def test_bad_episodes(change, message):
    good = {"observations": [[0, 1, 2], [3, 4]], "rewards": [[0, 1], [2]], "terminated": False}
    with pytest.raises(InputError, match=message):
        td.data.from_episodes(**good | {"discount": 0.9} | change)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"truncated": None}, "truncated=False"),
        ({"terminated": None}, "terminated=False"),
        ({"terminated": [0, 0.5, 0]}, "0.5 at row 1"),
        ({"rewards": [0, 0]}, r"shape \(3,\)"),
        ({"rewards": [0, 0, NAN]}, "nan at row 2"),
        ({"next_observations": [1, NAN, 3]}, "next_observations holds nan at row 1"),
        ({"next_observations": [1, 2]}, "same shape"),
        ({"terminated": False, "truncated": True}, "Give next_observations"),
    ],
)
def test_bad_flat_arrays(change, message):
    good = {"observations": [0, 1, 2], "rewards": [0, 0, 0], "terminated": [0, 0, 1]}
    with pytest.raises(InputError, match=message):
        td.data.from_flat(**good | {"truncated": [1, 0, 0], "discount": 0.9} | change)


def test_episodes_are_read_by_position():
    columns = {
        "observations": [[1, 2, -1], [3, 4, 5], [6, 7, -1]],
        "rewards": [[10, -1], [20, 30], [40, -1]],
        "rho": [[2, -1], [3, 4], [5, -1]],
        "lengths": [1, 2, 1],
        "terminated": [True, False, False],
    }
    wanted = [(6, 40, 7, 5, True), (1, 10, None, 2, True)]
    for frame in (pd.DataFrame(columns).iloc[[2, 0]], pl.DataFrame(columns)[[2, 0]]):
        data = td.data.from_episodes(**{name: frame[name] for name in columns}, discount=0.5)
        assert rows(data) == wanted


@pytest.mark.parametrize("table", [pd.DataFrame, lambda x: pl.DataFrame(x, orient="row")])
def test_a_table_has_an_episode_in_each_row(table):
    data = td.data.from_episodes(table([[1, 2], [3, 4]]), [[5], [6]], terminated=False, discount=1)
    assert rows(data) == [(1, 5, 2, 1, True), (3, 6, 4, 1, True)]


def test_a_column_of_vectors_is_a_matrix():
    column = pd.Series([np.array([1, 2]), np.array([3, 4])], index=[1, 0])
    data = td.data.from_flat(column, [0, 0], [0, 1], False, discount=0.5)
    assert data.features.tolist() == [[1, 2], [3, 4]]


@pytest.mark.parametrize("name", ["observations", "rewards", "terminated", "rho"])
@pytest.mark.parametrize(
    "gap",
    [
        np.ma.array([1, 1], mask=[1, 0]),
        np.ma.array([1.0, 1.0], mask=[1, 0]),
        [np.ma.array([1], mask=[1]), np.ma.array([1])],
        pd.Series([None, True], dtype="boolean"),
        pl.Series([None, 1]),
    ],
)
def test_a_masked_or_missing_value_is_refused(name, gap):
    good = {"observations": [1, 2], "rewards": [0, 0], "terminated": [0, 1], "truncated": False}
    with pytest.raises(InputError, match=f"{name} holds nan at row 0. A masked or missing"):
        td.data.from_flat(**good | {name: gap}, discount=0.9)


def test_a_masked_value_in_a_transition_is_refused():
    reward = np.ma.array([1, -999], mask=[0, 1])
    with pytest.raises(InputError, match="reward is nan at row 1"):
        td.fit(td.LSTD(), td.Transition(np.eye(2), reward, np.eye(2), 0.5))


BIG = 2**60


@pytest.mark.parametrize(
    "states",
    [
        [BIG, BIG + 1, NAN],
        [str(BIG), str(BIG + 1), "0"],
        np.array([BIG, BIG + 1, None]),
        np.ma.array([BIG, BIG + 1, 0], mask=[0, 0, 1]),
        pd.Series([BIG, BIG + 1, None], dtype="Int64"),
        pl.Series([BIG, BIG + 1, None]),
    ],
)
def test_large_integers_reach_the_feature_map_whole(states):
    options = {"discount": 1, "feature_map": lambda x: np.eye(2)[x - BIG]}
    data = td.data.from_episodes([states], [[0, 0]], terminated=True, **options)
    assert data.features.tolist() == [[1, 0], [0, 1]]
    data = td.data.from_flat(
        [BIG + 1, BIG, BIG + 1], [0, 0, 0], [0, 0, 1], False, next_observations=states, **options
    )
    assert data.next_features[:2].tolist() == [[1, 0], [0, 1]]


def test_integers_of_different_types_are_joined_whole_or_refused():
    options = {"terminated": False, "discount": 1, "feature_map": lambda x: (x % 4)[:, None]}
    unsigned = np.array([2**63 + 1, 0], np.uint64)
    data = td.data.from_episodes([unsigned, [2, 0]], [[0], [0]], **options)
    assert data.features.tolist() == [[1], [2]]
    table = pd.DataFrame({"id": [BIG + 1, 0], "speed": [0.5, 0.5]})
    for episodes in ([unsigned, [-2, 0]], [[BIG + 1, 0], [0.5, 0]], [table, table]):
        with pytest.raises(InputError, match="which a float would round"):
            td.data.from_episodes(episodes, [[0], [0]], **options)


@pytest.mark.parametrize("first", [10**6, 1e6, BIG])
def test_a_jump_to_a_neighbouring_label_cuts_the_trace(first):
    states = first + np.array([0, 2])
    with pytest.warns(TdjaxWarning, match="first at row 0"):
        td.data.from_flat(states, [0, 0], False, False, next_observations=states + 1, discount=1)


class Shifted(td.Estimate):
    def value(self, features):
        return super().value(features) + 10


def test_the_held_out_error_follows_an_estimates_own_value():
    data = td.data.from_episodes(
        [[1, 2, 0], [3, 4]], [[1, 2], [3]], terminated=[True, False], discount=0.5
    )
    returns, values = np.array([1 + 0.5 * 2, 2, 3 + 0.5 * 14]), np.array([11, 12, 13])
    metric, wanted = td.data.held_out_error(data), np.sqrt(np.mean((returns - values) ** 2))

    class Constant(td.TD):
        def estimate(self, state):
            return Shifted(0 * state.weights + 1)

    result = td.sweep(Constant, {"alpha": [0.1]}, data, metric=metric)
    assert result["error"].item() == pytest.approx(wanted)
