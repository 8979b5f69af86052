"""From a log's columns to features: scaled, mapped, with a constant, and storable as JSON."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from tdjax.core.checks import check_count, check_range
from tdjax.core.errors import InputError, check_choice, suggest
from tdjax.core.sparse import Sparse
from tdjax.data.steps import Log
from tdjax.problems import features as maps

MOST_FEATURES = 2000
DEFAULT_SIZES = {"linear": 1, "polynomial": 2, "rbf": 5, "tiles": 4, "fourier": 100}
_TILINGS = 4


@dataclasses.dataclass(frozen=True)
class Encoder:
    """Numbers become (x − centre) / scale and then go through `kind`. Labels become indicators.

    The `base` label has no indicator of its own: the constant is its value, and that of any state
    that the log never leaves.
    """

    columns: list[str]
    kind: str
    size: int
    centre: list[float]
    scale: list[float]
    labels: list[str] | None = None
    base: int = 0

    @classmethod
    def of(cls, log: Log, kind: str, size: int | None) -> "Encoder":
        check_choice("feature_map", kind, DEFAULT_SIZES)
        observations = log.steps.observations
        if kind == "linear" and size is not None:
            raise InputError(
                "--map-size belongs to a feature map. Add --feature-map, or leave it out."
            )
        if log.labels is not None:
            if kind != "linear":
                raise InputError(
                    "Discrete states are one-hot, and take no --feature-map. Leave it out."
                )
            if len(log.labels) > max(100, 0.9 * len(observations)):
                raise InputError(
                    f"Nearly every row has a state of its own ({len(log.labels):,} in all), so "
                    "none can be learnt. If they are numbers, use --features in place of --state."
                )
            base = int(np.bincount(observations).argmax())
            return cls(log.columns, "states", 1, [], [], log.labels, base)._checked()
        low, high = observations.min(0), observations.max(0)
        if kind in ("rbf", "tiles"):
            centre, scale = low, high - low
        else:
            centre, scale = observations.mean(0), np.array([x.std() for x in observations.T])
        size = check_count(
            "map_size", DEFAULT_SIZES[kind] if size is None else size, 1 + (kind == "rbf")
        )
        centre, scale = np.where(high > low, centre, low), np.where(high > low, scale, 1)
        return cls(log.columns, kind, size, centre.tolist(), scale.tolist())._checked()

    @property
    def width(self) -> int:
        inputs = len(self.columns)
        if self.labels is not None:
            return len(self.labels)
        if self.kind in ("linear", "polynomial"):
            return maps.Polynomial(inputs, self.size).size
        counts = {"rbf": self.size**inputs, "tiles": _TILINGS * (self.size + 1) ** inputs}
        return 1 + counts.get(self.kind, self.size)

    def describe(self) -> str:
        if self.labels is not None:
            return f"The features are one-hot over {self.width:,} states."
        mapped = (
            "" if self.kind == "linear" else f" through the {self.kind} map of size {self.size}"
        )
        columns = f"{len(self.columns)} scaled column(s){mapped}"
        return f"The {self.width:,} features are a constant and {columns}."

    def __call__(self, observations: np.ndarray) -> Any:
        if self.labels is not None:
            own = np.where(observations == self.base, -1, observations)
            return Sparse(np.stack([np.full_like(own, self.base), own], 1), self.width)
        scaled = (observations - np.array(self.centre)) / np.array(self.scale)
        if self.kind == "polynomial":
            return np.asarray(self._map(scaled))
        mapped = scaled if self.kind == "linear" else np.asarray(self._map(scaled))
        if self.kind == "tiles":
            return Sparse(np.pad(mapped + 1, ((0, 0), (1, 0))), self.width)
        return np.pad(mapped, ((0, 0), (1, 0)), constant_values=1)

    def observations(self, states: Any) -> np.ndarray:
        """What `__call__` takes, from a DataFrame or dict by column, an array, or labels."""
        if hasattr(states, "keys"):
            for name in self.columns:
                if name not in states.keys():  # noqa: SIM118 - a Series would search its values
                    raise InputError(
                        f"The states lack the column {name!r}. {suggest(name, states.keys())}"
                    )
            states = np.column_stack([np.atleast_1d(states[name]) for name in self.columns])
        if self.labels is not None:
            return np.array([self._code(label) for label in np.ravel(states).tolist()], int)
        array = np.atleast_2d(states)
        if array.ndim != 2 or array.shape[1] != len(self.columns):
            raise InputError(
                f"Give states as rows of {', '.join(self.columns)}, not the shape {array.shape}."
            )
        check_range("a state", array)
        return array.astype(float)

    def _code(self, label: Any) -> int:
        whole = isinstance(label, float) and label.is_integer()
        for text in (str(label), str(int(label)) if whole else str(label).strip()):
            if text in self._codes:
                return self._codes[text]
        raise InputError(f"The log had no state {label!r}, so it has no estimate.")

    @functools.cached_property
    def _codes(self) -> dict[str, int]:
        return {label: code for code, label in enumerate(self.labels or [])}

    @functools.cached_property
    def _map(self) -> Callable[[Any], Any]:
        inputs = len(self.columns)
        build: dict[str, Callable[[], Any]] = {
            "polynomial": lambda: maps.Polynomial(inputs, self.size),
            "rbf": lambda: maps.RadialBasis(0, 1, [self.size] * inputs),
            "tiles": lambda: maps.Tiles(0, 1, [self.size] * inputs, _TILINGS).indices,
            "fourier": lambda: maps.RandomFourier(inputs, self.size, 1 / (2 * inputs)),
        }
        built = build[self.kind]()
        return jax.jit(lambda x: built(x))

    def _checked(self) -> "Encoder":
        if self.width > MOST_FEATURES:
            remedy = (
                "Merge states"
                if self.labels
                else "Use fewer columns, a smaller --map-size, or --feature-map fourier"
            )
            raise InputError(
                f"That makes {self.width:,} features, and evaluate solves for at most "
                f"{MOST_FEATURES:,}. {remedy}."
            )
        return self
