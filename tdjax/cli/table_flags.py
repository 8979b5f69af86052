"""The flags that say how to read a table. This file imports nothing heavy, so help is instant."""

import argparse
from typing import Any


def _column(text: str) -> dict[str, Any]:
    return {"metavar": "COLUMN", "help": text}


_COLUMNS: dict[str, dict[str, Any]] = {
    "features": {
        "metavar": "COLUMNS",
        "help": "numbers that describe the state: names or patterns, as in 'state_*,age'",
    },
    "state": _column("discrete states, in place of --features"),
    "next_features": {
        "metavar": "COLUMNS",
        "help": "the next state's features (default: next_NAME, or else the episode's next row)",
    },
    "next_state": _column("the next discrete state (same default)"),
    "reward": _column("the reward"),
    "episode": _column("what tells episodes apart"),
    "step": _column("the step number, which rises by 1 within an episode"),
    "order_by": _column("in place of --step, times that may have gaps"),
    "terminated": _column("true where an episode ends and nothing follows"),
    "truncated": _column("true where an episode is cut off"),
    "done": _column("true at either kind of end"),
    "action": _column("the action, which picks from a list or object of probabilities"),
    "behavior_prob": _column("the logging policy's probability of the action, or of all actions"),
    "target_prob": _column("the same for the policy to evaluate (default: the logging policy)"),
    "rho": _column("in place of the probabilities, each step's own importance ratio"),
}
_READING: dict[str, dict[str, Any]] = {
    "ends": {"choices": ["terminated", "truncated"], "help": "how the episodes end"},
    "time_limit": {
        "type": int,
        "metavar": "N",
        "help": "episodes of N steps were cut off, and shorter ones terminated",
    },
    "reward_on": {
        "choices": ["leaving", "arriving"],
        "help": "whether a row's reward is for leaving its state or for arriving at it",
    },
    "encoding": {"metavar": "NAME", "help": "the code page, such as cp1251"},
    "decimal": {"choices": [".", ","], "metavar": "MARK", "help": "the decimal mark: '.' or ','"},
}


def add_table_flags(parser: argparse.ArgumentParser) -> None:
    for title, options in (
        ("columns (usual names are found without a flag)", _COLUMNS),
        ("where the table does not say", _READING),
    ):
        group = parser.add_argument_group(title)
        for name, settings in options.items():
            group.add_argument("--" + name.replace("_", "-"), **settings)


def table_options(namespace: argparse.Namespace) -> dict[str, Any]:
    """The flags that were given, as keyword arguments for `read_table`."""
    values = {name: getattr(namespace, name) for name in _COLUMNS | _READING}
    return {name: value for name, value in values.items() if value is not None}
