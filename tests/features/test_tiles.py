"""Which tile a point lies in, against exact arithmetic."""

from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import close

import tdjax as td
from tdjax.engine import loop

Tiles = td.features.Tiles


def exact_indices(x, low, high, count, tilings):
    low, high = Fraction(str(low)), Fraction(str(high))
    position, size = (min(max(x, low), high) - low) / (high - low) * count, count + (tilings > 1)
    return [n * size + min(int(position + Fraction(n, tilings)), size - 1) for n in range(tilings)]


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize(
    "box",
    [
        (0, 100, 100, 1),
        (-7, 98, 7, 3),
        (0.7, 1.3, 30, 1),
        (-1.2, 8.8, 10, 5),
        (0, 30_000, 10_000, 3),
    ],
)
def test_whole_numbers_lie_in_the_exact_tile_on_every_path(box, x64):
    numbers = np.linspace(np.floor(box[0]), np.ceil(box[1]), 300).round().astype(int)
    expected = [exact_indices(x, *box) for x in numbers.tolist()]
    with jax.enable_x64(x64):
        tiles, points = Tiles(*box), numbers[:, None]
        paths = [
            tiles.indices(points),
            jax.jit(lambda x: tiles.indices(x))(points),
            loop.scan(lambda tiles, _, x: ((), tiles.indices(x)), tiles, (), points)[1],
        ]
    assert [each.tolist() for each in paths] == [expected] * 3


@pytest.mark.parametrize("tilings", [3, 5, 6, 8, 9, 10, 12, 15])
def test_any_number_of_tilings_resolves_every_axis(tilings):
    along = (np.arange(240) + 0.5) / 240
    points = np.where(np.eye(4, dtype=bool)[:, None], along[:, None], 0.3)
    indices = jax.jit(lambda x: Tiles(0, 1, [4] * 4, tilings).indices(x))(points)
    assert [len(np.unique(each, axis=0)) for each in np.asarray(indices)] == [4 * tilings] * 4


def test_the_offsets_for_a_power_of_two_are_the_odd_numbers():
    assert Tiles(0, 1, [2] * 5, 8).shifts == Tiles(0, 1, [2] * 5, 8, offsets="odd").shifts


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize("most", [np.finfo(np.float32).max, np.inf])
@pytest.mark.parametrize("kind", [Tiles, td.features.RadialBasis])
def test_an_axis_without_a_bound_is_named(kind, most, x64):
    with jax.enable_x64(x64), pytest.raises(td.InputError, match="Axis 1 .* no real bound"):
        kind([-4.8, -most], [4.8, most], 4)


class Count(td.Environment):
    num_actions = 1

    def reset(self, key):
        return jnp.zeros(1, int)

    def step(self, state, action, key):
        return state + 1, state[0] + 1.0, state[0] == 99


@pytest.mark.float32
def test_the_policy_reads_the_weights_that_the_loop_wrote():
    problem = td.Control(Count(), Tiles(0, 100, 100), discount=0.0)
    policy = problem.policy(problem.run(td.TD(alpha=1.0), episodes=1)[0])
    close(policy.action_values(np.arange(100)[:, None])[:, 0], np.arange(1, 101))


def test_an_evaluation_keeps_whole_numbers_in_their_tiles():
    from tdjax.data.encoder import Encoder

    encoder = Encoder(["x"], "tiles", 25, [0.0], [100.0])
    rows = encoder(encoder.observations(pd.DataFrame({"x": range(101)}))).toarray()
    expected = [exact_indices(x, 0, 100, 25, 4) for x in range(101)]
    assert [np.flatnonzero(row[1:]).tolist() for row in rows] == expected


@pytest.mark.parametrize("tilings", [1, 4])
def test_an_axis_that_wraps_has_no_edge(tilings):
    tiles = td.features.Tiles([-np.pi, 0], [np.pi, 1], [6, 3], tilings, wrap=[True, False])
    angles = (np.arange(6 * tilings) + 0.5) * np.pi / 3 / tilings - np.pi
    points = np.stack([angles, np.full(len(angles), 2.0)], 1)
    features = np.asarray(tiles(points))
    assert tiles.size == tilings * 6 * (3 + (tilings > 1))
    assert (features == tiles(points + [-4 * np.pi, -1])).all()
    # The overlap of two points depends only on the angle between them, across the seam too.
    apart = abs(np.subtract.outer(*[np.arange(len(angles))] * 2))
    assert (
        features @ features.T == (tilings - np.minimum(apart, len(angles) - apart)).clip(0)
    ).all()
    with pytest.raises(td.InputError, match="one for each input"):
        td.features.Tiles(0, 1, [2, 2], wrap=[True] * 3)
