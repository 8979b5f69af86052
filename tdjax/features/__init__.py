"""Feature maps. Each takes inputs with any leading axes, and returns `size` features for each.

>>> import tdjax as td
>>> print(td.features.Polynomial(inputs=2, degree=2)([2, 3]))
[1. 2. 3. 4. 6. 9.]
"""

from tdjax.features.base import FeatureMap
from tdjax.features.concatenate import Concatenate
from tdjax.features.fourier import Fourier
from tdjax.features.one_hot import OneHot
from tdjax.features.polynomial import Polynomial
from tdjax.features.radial_basis import RadialBasis
from tdjax.features.random_fourier import RandomFourier
from tdjax.features.state_action import StateAction
from tdjax.features.tiles import Tiles

__all__ = [
    "Concatenate",
    "FeatureMap",
    "Fourier",
    "OneHot",
    "Polynomial",
    "RadialBasis",
    "RandomFourier",
    "StateAction",
    "Tiles",
]
