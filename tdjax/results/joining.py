"""Joining the arrays of several sweeps, after checking that they belong together."""

from __future__ import annotations

import itertools
import json
from collections.abc import Hashable, Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Int

from tdjax.core.errors import InputError
from tdjax.engine.labels import rounded
from tdjax.results.dataset import (
    check_no_repeats,
    conflicts,
    digests_in,
    has_predictions,
    has_scores,
    listed_attribute,
    listed_keys,
    measures_of,
    records_of,
)

if TYPE_CHECKING:
    import xarray as xr

_MUST_AGREE = ("learner", "steps", "episodes", "metric", "goal", "metrics", "goals", "window")
_DIGESTS = ("problems", "labelled_values", "programs", "tasks", "record_functions")
_OTHER_SOFTWARE = (
    "These runs were combined from different versions of tdjax or JAX, so it could not be checked "
    "that the same code made them."
)
# One run comes out a little differently when the work is split in another way.
_TOLERANCE = 1e-3


class _Dimension(NamedTuple):
    """The joined coordinates of one dimension, and where each sweep's entries go along it."""

    coordinates: dict[str, np.ndarray]
    places: list[Int[np.ndarray, " entry"]]

    @property
    def size(self) -> int:
        return 1 + max(int(places.max()) for places in self.places)


def join_sweeps(sweeps: Sequence[xr.Dataset]) -> xr.Dataset:
    import xarray as xr

    sweeps = [_with_predictions_named(each, sweeps) for each in sweeps]
    first = sweeps[0]
    if len(sweeps) == 1:
        return first
    for sweep in sweeps:
        if (
            "diverged" not in sweep.data_vars
            or "seed" not in sweep.dims
            or 0 in sweep.sizes.values()
        ):
            raise InputError(
                "Only whole results of td.sweep can be combined. Keep their variables, and select "
                "with lists, as in .sel(seed=[0])."
            )
        check_no_repeats(sweep, "diverged")
    # Two later results may share a setting that the first one lacks.
    pairs = list(itertools.combinations(sweeps, 2))
    for pair in pairs:
        if differences := list(_differences(*pair)):
            raise InputError(
                f"These results do not belong together: {'; '.join(differences)}. Sweep them with "
                "the same arguments, or keep them apart in a dict."
            )
    dimensions = {str(name): _join_dimension(sweeps, str(name)) for name in first["diverged"].dims}
    fingerprints = [_fingerprints(sweep) for sweep in sweeps]
    _check_runs(fingerprints, dimensions)
    for pair in pairs:
        _check_programs(*pair)
    absent = [each.isnull() for each in fingerprints]
    names = dict.fromkeys(name for sweep in sweeps for name in sweep.data_vars)
    variables = {name: _join_variable(sweeps, absent, name, dimensions) for name in names}
    coordinates: dict[Hashable, object] = {
        name: each.variable
        for name, each in first.coords.items()
        if not {*each.dims} & {*dimensions}
    }
    for name, dimension in dimensions.items():
        coordinates |= {key: (name, values) for key, values in dimension.coordinates.items()}
    return xr.Dataset(variables, coordinates, _join_attributes(sweeps))


def _with_predictions_named(sweep: xr.Dataset, others: Sequence[xr.Dataset]) -> xr.Dataset:
    """A result on Rooms from an earlier release calls that dimension "weights_0", and so on."""
    named = next(filter(has_predictions, others), None)
    if named is None or "prediction" in sweep.dims or "weights_0" not in sweep.dims:
        return sweep
    shared = [x for x in sweep.data_vars if x in named and "prediction" in named[x].dims]
    renamed = {
        x: sweep[x].rename({f"{x}_0": "prediction"}) for x in shared if f"{x}_0" in sweep.dims
    }
    numbers = np.arange(sweep.sizes["weights_0"])
    return sweep.assign(renamed).assign_coords(prediction=numbers)


def _differences(first: xr.Dataset, other: xr.Dataset) -> Iterator[str]:
    ours, theirs = _description(first), _description(other)
    for name in ours | theirs:
        one, another = ours.get(name, "not set"), theirs.get(name, "not set")
        if one != another:
            yield f"{name} is {one} in one and {another} in another"
    if first.attrs.get("binned", False) != other.attrs.get("binned", False):
        yield "the curves are binned in one and not in another"
    for name in sorted({*records_of(first)} & {*records_of(other)}):
        if {*first[name].dims} != {*other[name].dims}:
            yield f"the record {name!r} is over {first[name].dims} and over {other[name].dims}"
    if conflicts(_problem_digests(first), _problem_digests(other)):
        yield "they ran on different problems or data"
    ours, theirs = (digests_in(sweep, "labelled_values") for sweep in (first, other))
    for subject in conflicts(ours, theirs):
        ((key, label),) = json.loads(subject).items()
        one, another = (json.loads(each[subject])[key] for each in (ours, theirs))
        yield f"{key}={label!r} stands for {one} in one and {another} in another"


def _problem_digests(sweep: xr.Dataset) -> dict[str, str]:
    """The digest of the problem under each condition. Format 1 kept a single one apart."""
    single = {"": sweep.attrs["problem"]} if "problem" in sweep.attrs else {}
    return single | digests_in(sweep, "problems")


def _check_programs(first: xr.Dataset, other: xr.Dataset) -> None:
    if conflicts(digests_in(first, "programs"), digests_in(other, "programs")):
        raise InputError(
            "These results do not belong together: they were computed differently. The "
            "code of the learner, the problem, a metric or a record differs, or a value that is "
            "fixed inside them, or the initial weights. If you know that the change makes "
            "no difference, delete attrs['programs'] from one of them."
        )


def _description(sweep: xr.Dataset) -> dict[str, object]:
    """Everything that two sweeps must have in common, by the name that an error gives it."""
    found = {x: np.asarray(sweep.attrs[x]).tolist() for x in _MUST_AGREE if x in sweep.attrs}
    run_dimensions = sweep["diverged"].dims
    keys = {*map(str, run_dimensions), *listed_keys(sweep)} - {"seed"}
    found["the list of keys"] = sorted(keys)
    found["the list of the problem's keys"] = sorted(listed_attribute(sweep, "problem_keys"))
    sweep = sweep.drop_vars(records_of(sweep))
    found["the list of variables"] = sorted(map(str, sweep.data_vars))
    numbers = {measures_of(sweep)[0].variable, *_learned(sweep)} & {*sweep.data_vars}
    found["the precision"] = " and ".join(sorted({sweep[name].dtype.name for name in numbers}))
    for name, values in sweep.coords.items():
        if not {*values.dims} & {*run_dimensions}:
            label = f"the curve's list of {name}s" if name in ("step", "episode") else str(name)
            found[label] = values.values.tolist()
    if "feature" in sweep.dims and not listed_attribute(sweep, "problem_keys"):
        found["the number of features"] = sweep.sizes["feature"]
    return found


def _join_dimension(sweeps: Sequence[xr.Dataset], name: str) -> _Dimension:
    """Numbers are sorted if any are added. Text and listed settings stay in the order given."""
    listed = listed_keys(sweeps[0]) if name == "setting" else []
    columns = {key: _join_labels(sweeps, key) for key in listed or [name]}
    entries = list(zip(*(column.tolist() for column in columns.values())))
    first_seen: dict[tuple[object, ...], int] = {}
    for place, entry in enumerate(entries):
        first_seen.setdefault(entry, place)
    kept = list(first_seen.values())
    if not listed and columns[name].dtype.kind in "fiu" and len(kept) > sweeps[0].sizes[name]:
        kept.sort(key=columns[name].__getitem__)
    new_place = {entries[old]: new for new, old in enumerate(kept)}
    ends = np.cumsum([sweep.sizes[name] for sweep in sweeps])
    coordinates = {name: np.arange(len(kept))} | {k: column[kept] for k, column in columns.items()}
    return _Dimension(coordinates, np.split(np.array([new_place[x] for x in entries]), ends[:-1]))


def _join_labels(sweeps: Sequence[xr.Dataset], key: str) -> np.ndarray:
    columns = [sweep[key].values for sweep in sweeps]
    if len({"fiu" if x.dtype.kind in "fiu" else x.dtype.kind == "b" for x in columns}) > 1:
        raise InputError(
            f"These results do not belong together: the values of {key} are of different kinds, "
            f"such as {' and '.join(repr(x.tolist()[0]) for x in columns)}. Label them alike."
        )
    if not any(x.dtype.kind == "f" for x in columns):
        return np.concatenate(columns)
    # 0.3 in float32, 0.3 in float64 and 0.1 + 0.2 are one setting, under its shortest label.
    spellings: dict[object, list[float]] = {}
    for label in (x for column in columns for x in column.tolist()):
        spellings.setdefault(rounded(label), []).append(label)
    joined = []
    for column in (x.tolist() for x in columns):
        shortest = [min(spellings[rounded(x)], key=lambda x: len(str(x))) for x in column]
        joined += shortest if len(set(shortest)) == len(set(column)) else column
    # xarray rounds a query to the labels' precision, so a label in float32 must stay in it.
    return np.array(joined, np.float32 if any(x.dtype == np.float32 for x in columns) else float)


def _check_runs(fingerprints: Sequence[xr.Variable], dimensions: dict[str, _Dimension]) -> None:
    """Each sweep must add runs and agree on those that it repeats, and the seeds must be even."""
    shape = tuple(dimension.size for dimension in dimensions.values())
    held, scores = np.zeros(shape, bool), np.full(shape, np.nan)

    def describe(place: Sequence[int]) -> str:
        return ", ".join(
            f"{key}={values[entry]}"
            for dimension, entry in zip(dimensions.values(), place)
            for key, values in dimension.coordinates.items()
        )

    for number, fingerprint in enumerate(fingerprints):
        block = np.ix_(*(dimension.places[number] for dimension in dimensions.values()))
        own = np.full(shape, np.nan)
        own[block] = fingerprint.transpose(*dimensions).values
        present = ~np.isnan(own)
        clashes = np.argwhere(held & present & ~np.isclose(scores, own, _TOLERANCE, 1e-6))
        if len(clashes):
            place = tuple(clashes[0])
            raise InputError(
                f"These results do not belong together: both hold the run {describe(place)}, but "
                f"it gave {scores[place]:.6g} in one and {own[place]:.6g} in another. Check that "
                "their learner, problem and initial weights are the same."
            )
        if not (present & ~held).any():
            raise InputError(
                "A result adds nothing, as all of its seeds and settings are there already. For "
                "new seeds, list them, as in seeds=range(10, 20)."
            )
        held, scores = held | present, np.where(held, scores, own)
    lacking = np.argwhere(held.any(list(dimensions).index("seed"), keepdims=True) & ~held)
    if len(lacking):
        raise InputError(
            f"Combined, these results would lack runs such as {describe(lacking[0])}, so settings "
            "would be judged on different seeds. Add seeds to every setting, or settings on every "
            "seed, or sweep the missing runs too and pass all the results at once."
        )


def _learned(sweep: xr.Dataset) -> list[Hashable]:
    """The variables that show what was learned: the weights, or else every final float."""
    finals = sweep.drop_vars(records_of(sweep)).data_vars
    floats = [name for name, values in finals.items() if values.dtype.kind == "f"]
    return ["weights"] if "weights" in floats else floats


def _fingerprints(sweep: xr.Dataset) -> xr.Variable:
    """A number for each run: its score, or without one the norm of its estimate. NaN is no run."""
    diverged = sweep.variables["diverged"] > 0
    if has_scores(sweep):
        values = sweep.variables[measures_of(sweep)[0].variable].set_dims(dict(diverged.sizes))
    else:
        squares = diverged.astype(float)
        for array in (sweep.variables[name].astype(float) for name in _learned(sweep)):
            own = [name for name in array.dims if name not in diverged.dims]
            squares = squares + (array**2).sum(own, min_count=1)
        values = squares**0.5
    return values.copy(data=np.where(diverged.transpose(*values.dims), np.inf, values))


def _join_variable(
    sweeps: Sequence[xr.Dataset],
    absent: Sequence[xr.Variable],
    name: Hashable,
    dimensions: dict[str, _Dimension],
) -> xr.Variable:
    """A run that no sweep has values for gets NaN, as do the entries that a smaller one lacks."""
    import xarray as xr

    holders = {number: sweep for number, sweep in enumerate(sweeps) if name in sweep.data_vars}
    first = next(iter(holders.values()))
    names = [str(each) for each in first[name].dims]
    arrays = {n: sweep.variables[name].transpose(*names).values for n, sweep in holders.items()}
    shape = [
        dimensions[x].size if x in dimensions else max(sweep.sizes.get(x, 0) for sweep in sweeps)
        for x in names
    ]
    joined, filled = np.zeros(shape, np.result_type(*arrays.values())), np.zeros(shape, bool)
    for number, array in arrays.items():
        block = np.ix_(
            *(
                dimensions[x].places[number] if x in dimensions else np.arange(size)
                for x, size in zip(names, array.shape)
            )
        )
        # Where an earlier sweep has no value, a later one's must show through.
        new = ~filled[block] & (array == array)
        if {*absent[number].dims} <= {*names}:
            new &= ~absent[number].set_dims(dict(zip(names, array.shape))).values
        joined[block] = np.where(new, array, joined[block])
        filled[block] |= new
    is_whole = joined.dtype.kind in "biu"
    # A record becomes floats if it has gaps, since a 0 would pass for a reading.
    if not filled.all() and (not is_whole or name in records_of(first)):
        joined = joined.astype(float) if is_whole else joined
        joined[~filled] = np.nan
    return xr.Variable(names, joined, first[name].attrs)


def _join_attributes(sweeps: Sequence[xr.Dataset]) -> dict[Hashable, object]:
    attributes = dict(sweeps[0].attrs)
    for name, value in itertools.chain.from_iterable(sweep.attrs.items() for sweep in sweeps[1:]):
        attributes.setdefault(name, value)
    for name in {*_DIGESTS} & {*attributes}:
        digests = [item for sweep in sweeps for item in digests_in(sweep, name).items()]
        attributes[name] = json.dumps(dict(digests))
    for name in {"unbatched", "warnings", "records"} & {*attributes}:
        items = (item for sweep in sweeps for item in listed_attribute(sweep, name))
        attributes[name] = list(dict.fromkeys(items))
    if len({sweep.attrs.get("software") for sweep in sweeps}) > 1:
        earlier = np.ravel(attributes.get("warnings", [])).tolist()  # pyright: ignore[reportCallIssue, reportArgumentType]
        attributes["warnings"] = list(dict.fromkeys([*earlier, _OTHER_SOFTWARE]))
    if any(sweep.attrs.get("path") == "plain" for sweep in sweeps):
        attributes["path"] = "plain"
    if reasons := {sweep.attrs.get("fallback", "") for sweep in sweeps} - {""}:
        attributes["fallback"] = " ".join(sorted(reasons))
    return attributes
