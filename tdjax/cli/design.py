"""What a config asks for: a sweep for each case and learner, all checked before any runs."""

import contextlib
from collections.abc import Collection, Iterable, Iterator
from typing import Any

from tdjax.cli.objects import Recipe, check_keys
from tdjax.core.checks import check_count, check_range
from tdjax.core.errors import InputError, check_choice, suggest
from tdjax.core.problem import Problem
from tdjax.core.results import check_label
from tdjax.sweep.request import Request, read_request

_SWEEP_KEYS = ("seeds", "steps", "metric", "window", "curve", "points", "weights", "path")
_KEYS = ("title", "precision", "only", "grid", "cases", "learners", "report", *_SWEEP_KEYS)
_CASE_KEYS = ("problem", "title", "grid", "reference", *_SWEEP_KEYS)
_REPORT_KEYS = ("best_by", "choose_on", "overview", "sensitivity", "reference_name", "notes")


def check_layout(config: dict[str, Any]) -> None:
    check_keys("The config", config, _KEYS)
    check_choice("precision", config.get("precision", "float64"), ("float32", "float64"))
    for section in ("cases", "learners"):
        if not (isinstance(config.get(section), dict) and config[section]):
            raise InputError(f"The config has no {section}. Add a [{section}.NAME] table.")
        for name, table in config[section].items():
            check_label(section, name)
            check_keys(f"{section}.{name}", table, _CASE_KEYS if section == "cases" else table)
    for name, case in config["cases"].items():
        if "problem" not in case:
            raise InputError(
                f'cases.{name} lacks a problem, as in problem = {{ type = "Garnet", … }}.'
            )
        check_keys(f"cases.{name}.reference", case.get("reference", {}), config["learners"])
        for label, number in case.get("reference", {}).items():
            check_range(f"cases.{name}.reference.{label}", number)
    report = config.get("report", {})
    check_keys("report", report, _REPORT_KEYS)
    check_choice("report.best_by", report.get("best_by", "mean"), ("mean", "median"))
    check_count("report.choose_on", report.get("choose_on", 0), 0)


def requests_of(config: dict[str, Any]) -> dict[tuple[str, str], Request]:
    requests, used = {}, set()
    cases, learners = _chosen(config)
    for case, table in config["cases"].items():
        grid = _grid(config, "grid") | _grid(table, f"cases.{case}.grid")
        recipes = {}
        for label, learner in config["learners"].items():
            where = f"learners.{label}"
            call = {"type": label} | {key: value for key, value in learner.items() if key != "grid"}
            recipes[label] = Recipe(call, where, grid | _grid(learner, f"{where}.grid"), True)
            _check_used(f"{where}.grid", learner.get("grid", {}), recipes[label].axes)
            used.update(recipes[label].axes)
        _check_used("grid", grid, used)
        if case not in cases:
            continue
        problem = Recipe(table["problem"], f"cases.{case}.problem", {}, False)
        options = {key: (config | table)[key] for key in _SWEEP_KEYS if key in config | table}
        options = {key: Recipe(value, key, {}, False).build({}) for key, value in options.items()}
        with at(f"cases.{case}"):
            data = problem.build({})
            if not isinstance(data, Problem | tuple):
                raise InputError(f'problem is a {type(data).__name__}. Write {{ type = "Baird" }}.')
        for label in learners:
            with at(f"cases.{case}, learners.{label}"):
                request = read_request(_maker(recipes[label]), recipes[label].axes, data, **options)
                if config.get("report", {}).get("choose_on", 0) >= len(request.seeds):
                    raise InputError("report.choose_on leaves no seeds to report on. Lower it.")
            requests[case, label] = request
    for name in _listed(config.get("report", {}).get("sensitivity", [])):
        check_choice("report.sensitivity", name, sorted(used))
    return requests


@contextlib.contextmanager
def at(where: str) -> Iterator[None]:
    """Say which part of the config an error belongs to."""
    try:
        yield
    except (InputError, TypeError, ZeroDivisionError) as error:
        raise InputError(f"{where}: {error}") from error


def _check_used(where: str, grid: Iterable[str], used: Collection[str]) -> None:
    for name in grid:
        if name not in used:
            nearest = f" {suggest(name, sorted(used))}" if used else ""
            raise InputError(
                f"{where} has {name!r}, which no learner uses.{nearest} To use it, write "
                f'"${name}" as the value of an argument.'
            )


def _maker(recipe: Recipe) -> Any:
    return lambda **setting: recipe.build(setting)


def _grid(table: dict[str, Any], where: str) -> dict[str, Any]:
    grid = table.get("grid", {})
    check_keys(where, grid, grid if isinstance(grid, dict) else ())
    return {name: _values(values, f"{where}.{name}") for name, values in grid.items()}


def _values(values: Any, where: str) -> Any:
    """A list, one value, or a call such as { type = "numpy:linspace", … }."""
    if not isinstance(values, dict):
        return _listed(values)
    computed = Recipe(values, where, {}, False).build({})
    return [float(f"{value:.12g}") for value in computed]  # 0.3, not 0.30000000000000004


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _chosen(config: dict[str, Any]) -> list[list[str]]:
    only, sections = _listed(config.get("only", [])), (config["cases"], config["learners"])
    for name in only:
        if not any(str(name) in section for section in sections):
            known = suggest(name, [*sections[0], *sections[1]])
            raise InputError(f"only names {name!r}, which is no case or learner. {known}")
    return [[name for name in section if name in only] or list(section) for section in sections]
