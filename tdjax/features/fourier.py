"""The Fourier basis."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from tdjax.core.checks import check_count
from tdjax.core.sizes import check_num_features
from tdjax.features.arrays import Numbers, as_box, position_in_box
from tdjax.features.base import FeatureMap, Features
from tdjax.numerics.precision import full_precision, like


class Fourier(FeatureMap):
    """The features cos(π c·x), for x scaled to [0, 1] and every c with entries from 0 to `order`.

    The first feature is the constant 1, and the last entry of c changes fastest. A point outside
    the box gets the features of the same formula, and so can look like one inside it.

    Source: Konidaris, Osentoski & Thomas (2011).

    Args:
        low: the lower corner of the box.
        high: its upper corner.
        order: the highest frequency. There are (order + 1)ⁿ features for n inputs.

    >>> import tdjax as td
    >>> print(td.features.Fourier(low=0, high=10, order=2)([10]))
    [ 1. -1.  1.]
    """

    low: Float[Array, " input"]
    high: Float[Array, " input"]
    order: int = eqx.field(static=True)
    size: int = eqx.field(static=True)

    def __init__(self, low: Numbers, high: Numbers, order: int) -> None:
        self.low, self.high, _ = as_box(low, high, 1)
        self.order = check_count("order", order, 0)
        self.size = (self.order + 1) ** len(self.low)
        check_num_features(self, self.size, "Use a lower order, or fewer inputs.")

    def __call__(self, x: Numbers) -> Features:
        position, inputs = position_in_box(x, self.low, self.high), len(self.low)
        frequencies = np.indices((self.order + 1,) * inputs).reshape(inputs, -1)
        with full_precision():
            return jnp.cos(position @ like(np.pi * frequencies, position))
