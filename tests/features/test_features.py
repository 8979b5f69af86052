import equinox as eqx
import jax
import numpy as np
import pytest
from helpers import close
from hypothesis import given
from hypothesis import strategies as st

import tdjax as td
from tdjax import features

POINTS = np.random.default_rng(0).random((5, 2))
MAPS = [
    features.Tiles(0, 1, [3, 4], tilings=4),
    features.RadialBasis(0, [1, 2], 3),
    features.RandomFourier(2, 7),
    features.Polynomial(2, 3),
    features.Concatenate(features.Polynomial(2, 0), features.Tiles(0, 1, [2, 2])),
]


@pytest.mark.parametrize("feature_map", MAPS, ids=lambda each: type(each).__name__)
def test_batches_equal_single_points_under_jit(feature_map):
    batch = feature_map(POINTS)
    assert batch.shape == (5, feature_map.size)
    close(jax.jit(jax.vmap(lambda m, x: m(x), (None, 0)))(feature_map, POINTS), batch, atol=1e-12)
    assert feature_map(POINTS.astype(np.float32)).dtype == np.float32
    with pytest.raises(td.InputError, match="2 input"):
        feature_map(np.ones(3))


def test_random_fourier_approximates_its_kernel():
    drawn = features.RandomFourier(2, 100_000, coefficient=3)
    kernel = np.exp(-3 * ((POINTS[:, None] - POINTS) ** 2).sum(-1))
    close(drawn(POINTS) @ drawn(POINTS).T, kernel, atol=0.015)
    twins = features.Concatenate(MAPS[2], MAPS[2]).redraw(1)(POINTS)
    assert not np.allclose(twins[:, :7], twins[:, 7:])


def test_radial_basis_equals_its_formula():
    centres = np.array([(x, y) for x in (0, 0.5, 1) for y in (0, 1, 2)])
    close(MAPS[1](POINTS), np.exp(-0.5 * (((POINTS[:, None] - centres) / [0.5, 1]) ** 2).sum(-1)))


@given(st.floats(-1, 2), st.floats(-1, 2))
def test_each_tiling_has_one_tile_on(x, y):
    assert (MAPS[0]([x, y]).reshape(4, -1).sum(1) == 1).all()


def test_tiles_one_hot_and_state_action():
    assert features.Tiles(0, 1, [2, 5]).indices([[0.1, 0.5], [1, 1]]).tolist() == [[2], [9]]
    fine = features.Tiles(0, 1, 2, tilings=4)
    assert [fine([0.01]) @ fine([x]) for x in (0.1, 0.2, 0.3, 0.4, 0.6)] == [4, 3, 2, 1, 0]
    close(features.StateAction(features.OneHot(2), 3)([1, 0], np.array([2, 0])), np.eye(6)[[5, 0]])
    with pytest.raises(td.InputError, match="state=2"):
        features.OneHot(2)([0, 2])


def test_a_traced_input_without_features_gives_nan_and_never_zeros():
    one_hot, tiles = td.features.OneHot(3), td.features.Tiles(0, 1, [2])
    for function, inputs in (
        (one_hot, [2, 3, -1, 0.5]),
        (lambda x: td.Estimate(jax.numpy.ones(3)).value(one_hot.sparse(x))[:, None], [2, 3, -1]),
        (tiles, [[0.5], [np.nan]]),
        (lambda action: td.features.StateAction(one_hot, 2)(0, action), [1, 2, -1]),
    ):
        unknown = np.isnan(eqx.filter_jit(function)(np.array(inputs))).any(1)
        assert unknown.tolist() == [False] + [True] * (len(inputs) - 1)


def test_the_fourier_basis_follows_its_formula():
    points = np.random.default_rng(0).uniform([-1, 0], [1, 4], (3, 5, 2))
    scaled = (points - [-1, 0]) / [2, 4]
    expected = [np.cos(np.pi * scaled @ c) for c in np.ndindex(4, 4)]
    found = td.features.Fourier([-1, 0], [1, 4], order=3)(points)
    np.testing.assert_allclose(found, np.stack(expected, -1), atol=1e-12)
