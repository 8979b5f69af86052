"""Labels stay distinct, and integers exact, in every format."""

import json

import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from tdjax.core.errors import InputError
from tdjax.data.table.formats import blocks
from tdjax.data.table.read import read_table

TYPED = ["pandas", "polars", "lazy polars", "arrow", "parquet", "json"]


@pytest.fixture
def read(tmp_path, monkeypatch):
    monkeypatch.setattr(blocks, "BLOCK_BYTES", 150)

    def read(kind, rows, **options):
        path, frame = tmp_path / "log", pd.DataFrame(rows, dtype=object)
        tables = {
            "pandas": lambda: frame,
            "polars": lambda: pl.DataFrame(rows),
            "lazy polars": lambda: pl.LazyFrame(rows),
            "arrow": lambda: pa.Table.from_pylist(rows),
        }
        if kind == "parquet":
            pq.write_table(pa.Table.from_pylist(rows), path)
        elif kind == "json":
            path.write_text("\n".join(map(json.dumps, rows)))
        elif kind == "csv":
            frame.to_csv(path, index=False)
        return read_table(tables[kind]() if kind in tables else path, **options)

    return read


def one_step_each(states):
    return [
        {"episode": number, "state": state, "reward": 1, "terminated": True}
        for number, state in enumerate(states)
    ]


def chain(states, next_states):
    return [
        {"episode": 0, "state": state, "next_state": later, "reward": 1, "terminated": False}
        for state, later in zip(states, next_states)
    ]


@pytest.mark.parametrize("kind", [*TYPED, "csv"])
@pytest.mark.parametrize(
    "states", [["X  ", "  X"], ["250", "250.0"], ["1,0", "1,00"], ["1,0", "1,1"], ["1.1", "1.10"]]
)
def test_distinct_labels_stay_distinct(read, kind, states):
    log = read(kind, one_step_each(states), state="state")
    found = [log.labels[code] for code in log.steps.observations]
    assert found == [state.lstrip() if kind == "csv" else state for state in states]


@pytest.mark.parametrize("kind", ["pandas", "csv"])
def test_coordinates_are_labels_unless_commas_are_decimal(read, kind):
    rows = one_step_each(["1,1", "1,10", "0,2"])
    log = read(kind, rows)
    assert len(log.labels) == 3 and "--features 'state'" in log.warnings[0]
    log = read(kind, [row | {"reward": "0,5"} for row in rows])
    assert log.steps.observations.ravel().tolist() == [1.1, 1.1, 0.2]


@pytest.mark.parametrize("kind", ["pandas", "csv"])
@pytest.mark.parametrize("next_states", [[2.0, 1.0], ["2.0", "1.0"], ["2 ", "1 "]])
def test_two_columns_may_spell_a_label_differently(read, kind, next_states):
    log = read(kind, chain([1, 2], next_states))
    assert log.labels == ["1", "2"] and log.steps.next_observations.tolist() == [1, 0]


def test_a_label_seen_only_as_a_next_state_stays_distinct(read):
    assert len(read("pandas", chain(["X  ", "O"], ["O", "  X"])).labels) == 3


def test_words_for_blanks_and_stray_spaces(read):
    assert read("parquet", one_step_each(["NA", "EU", "   "])).labels == ["   ", "EU", "NA"]
    with pytest.raises(InputError, match="missing"):
        read("pandas", one_step_each(["NA", "3"]))
    log = read("csv", one_step_each(["den", "den "]))
    assert log.labels == ["den"] and "one label" in log.warnings[0]


def test_a_late_fraction_makes_a_column_numbers(read):
    assert read("pandas", one_step_each([1] * 1000 + [0.5])).labels is None


def test_actions_that_differ_in_punctuation_are_not_confused(read):
    policies = {"behavior_prob": {"x+": 0.5, "x-": 0.5}, "target_prob": {"x+": 0.25, "x-": 0.75}}
    row = one_step_each([0])[0] | policies
    assert read("pandas", [row | {"action": "x+"}]).steps.rho.tolist() == [0.5]
    with pytest.raises(InputError, match="no entry"):
        read("pandas", [row | {"action": "X+"}])


@pytest.mark.parametrize("kind", [*TYPED, "csv"])
@pytest.mark.parametrize("name", ["next_state", "new_state"])
def test_long_ids_beside_nulls_keep_every_digit(read, kind, name):
    ids = [617700169958293503 + offset for offset in range(3)]
    rows = [
        {"episode": episode, "state": state, name: later, "reward": 1, "terminated": not later}
        for episode in ids
        for state, later in zip(ids, [*ids[1:], None])
    ]
    log = read(kind, rows)
    assert log.labels == list(map(str, ids)) and not log.warnings
    assert log.steps.next_observations.tolist() == [1, 2, 2] * 3


@pytest.mark.parametrize("kind", ["pandas", "csv"])
def test_ids_that_were_already_rounded_are_noticed(read, kind):
    first = 617700169958293503
    with pytest.raises(InputError, match=r"'next_state' .* lost their last digits"):
        read(kind, chain([first], [float(first)]))
    assert "lost their" in read(kind, one_step_each([float(first)]), state="state").warnings[0]


def test_polars_lists_and_structs(read):
    rows = one_step_each([{"h": 1.5, "v": [2, 3]}, {"h": 4.5, "v": [5, 6]}])
    assert read("polars", rows).steps.observations.tolist() == [[1.5, 2, 3], [4.5, 5, 6]]


@pytest.mark.parametrize("kind", [*TYPED, "csv"])
def test_words_among_the_features_become_one_hot(read, kind):
    log = read(
        kind,
        chain(["f", "m", "f"], ["m", "f", "x"]),
        features="state,reward",
        next_features="next_state,reward",
    )
    assert log.columns == ["state=f", "state=m", "state=x", "reward"]
    assert log.steps.next_observations.tolist() == [[0, 1, 0, 1], [1, 0, 0, 1], [0, 0, 1, 1]]


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["1.5", "2", "n.a.", "2"], "'n.a.' is not a number"),
        (["?", "?", "?", "?", "1", "2"], r"'\?' is not a number"),
        (["true", "false", "ture", "true"], "'ture' is not a number"),
        (["$3", "$4", "$5"], "is not a number"),
        (["up", None, "down"], "row 3, column 'state': the value is missing"),
        ([f"note {number}" for number in range(60)], "60 different words"),
    ],
)
def test_bad_cells_do_not_make_a_column_words(read, cells, message):
    with pytest.raises(InputError, match=message):
        read("csv", one_step_each(cells), features="state")


def test_quantities_read_as_words_draw_a_warning(read):
    log = read("csv", one_step_each(["3 kg", "4.5 kg"]), features="state")
    assert "plain numbers" in log.warnings[0]


@pytest.mark.parametrize("other", ["LEFT", "ｌｅｆｔ", "left."])
def test_labels_that_look_alike_draw_a_warning_that_names_both(read, other):
    labels = ["left", other, "right"]
    steps = [row | {"action": "left", "new": "left"} for row in one_step_each([0] * 3)]
    for column, options in [
        ("state", {}),
        ("state", {"features": "state"}),
        ("action", {}),
        ("action", {"target_action": "new"}),
        ("new", {"target_action": "new"}),
    ]:
        rows = [row | {column: label} for row, label in zip(steps, labels)]
        (doubt,) = read("csv", rows, **options).warnings
        assert "'left'" in doubt and repr(other) in doubt


@pytest.mark.parametrize(
    "bins",
    [["<5", "5-10", "65+"], ["(0, 30]", "(30, 60]", "[60, 90)"], pd.Categorical(["0", "1", "2+"])],
)
def test_bins_are_words(bins):
    log = read_table(pd.DataFrame({"age": bins, "reward": 1}), features="age", discount=0)
    assert sorted(log.columns) == sorted(f"age={name}" for name in bins) and not log.warnings
