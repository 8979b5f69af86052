"""The contract that every feature map keeps."""

import abc

import equinox as eqx
from jaxtyping import Array, Float, Int, PyTree

from tdjax.core.random import Seed
from tdjax.core.sizes import check_num_features, make_size_static
from tdjax.core.sparse import Sparse
from tdjax.numerics.precision import float_dtype

Features = Float[Array, "*batch feature"]


class FeatureMap(eqx.Module):
    """A function from observations to `size` features.

    For a map of your own, subclass it, set `size` and write `__call__`.
    """

    size: eqx.AbstractVar[int]

    def __init_subclass__(cls, **options: object) -> None:
        super().__init_subclass__(**options)
        make_size_static(cls, "size")

    def __check_init__(self) -> None:
        check_num_features(self, self.size)

    @abc.abstractmethod
    def __call__(self, x: PyTree) -> Features: ...

    def redraw(self, seed: Seed) -> "FeatureMap":
        """Return the same map with its random parameters, if it has any, drawn from `seed`."""
        return self


class IndexMap(FeatureMap):
    """A map whose features are 1 at a few indices and 0 elsewhere."""

    @abc.abstractmethod
    def indices(self, x: PyTree) -> Int[Array, "*batch active"]: ...

    def sparse(self, x: PyTree) -> Sparse:
        """Return the features as indices, whose memory does not grow with `size`."""
        return Sparse(self.indices(x), self.size)

    def __call__(self, x: PyTree) -> Features:
        return self.sparse(x).dense(float_dtype(x))
