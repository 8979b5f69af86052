"""The estimate that an evaluation leaves: it predicts from the log's own columns."""

import dataclasses
import json
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from tdjax.core.moments import Deviation, MomentEstimate
from tdjax.data.evaluation.encoder import Encoder
from tdjax.data.steps import apply_map


@dataclasses.dataclass(frozen=True)
class Predictor:
    """States are a DataFrame or dict with the log's columns, rows of an array, or labels."""

    encoder: Encoder
    weights: Float[np.ndarray, " feature"]
    moment_weights: Float[np.ndarray, " feature"]

    def value(self, states: Any) -> Float[np.ndarray, " state"]:
        return self._predict("value", states)

    def std(self, states: Any) -> Deviation:
        """The return's standard deviation, and where a negative variance was clipped."""
        return self._predict("std", states)

    def _predict(self, method: str, states: Any) -> Any:
        with jax.enable_x64(True):
            features = apply_map(self.encoder, self.encoder.observations(states))
            estimate = MomentEstimate(
                jnp.asarray(self.weights), jnp.asarray(self.moment_weights), ()
            )
            return jax.tree.map(np.asarray, getattr(estimate, method)(features))

    def to_dataset(self) -> Any:
        import xarray as xr

        arrays = {name: ("feature", getattr(self, name)) for name in ("weights", "moment_weights")}
        encoder = json.dumps(dataclasses.asdict(self.encoder))
        return xr.Dataset(arrays, attrs={"kind": "predictor", "encoder": encoder})

    @classmethod
    def from_dataset(cls, stored: Any) -> "Predictor":
        encoder = Encoder(**json.loads(stored.attrs["encoder"]))
        return cls(encoder, stored["weights"].values, stored["moment_weights"].values)
