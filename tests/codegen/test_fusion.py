"""Passes are fused where they should be. The random programs check that the answers stay."""

import jax.numpy as jnp
import numpy as np
from codegen.harness import Batched, Program

from tdjax.codegen.fusion import fuse
from tdjax.codegen.rotation import rotate

SIZE = 12


def rank_one_step(_, carry, x):
    (matrix,), (vector,) = carry, x
    right, left = matrix @ vector, vector @ matrix
    return [matrix - jnp.outer(right / (1 + vector @ right), left)], None


def passes_over_the_matrix(block):
    """For each loop that reads a matrix, how many results it has."""
    reading = (x for x in block.equations if any(y.shape == (SIZE, SIZE) for y in x.inputs))
    return [len(each.outputs) for each in reading if each.name != "broadcast_in_dim"]


def test_a_rank_one_update_goes_over_its_matrix_once_a_step():
    matrix, rows = Batched(np.eye(SIZE)), Batched(np.ones((3, SIZE)))
    loop = Program(rank_one_step, carry=[matrix], xs=[rows], length=3).loop()
    narrow = dict.fromkeys(loop.body.inputs, 0)
    assert passes_over_the_matrix(fuse(loop.body, [0, 0])) == [2, 1]  # Both sums, then the update.

    rotated = rotate(loop.body, loop.state, loop.state, [], narrow, 1)
    step = fuse(rotated.step, [0] * len(rotated.step.inputs))
    (branch,) = (each for each in step.equations if each.name == "cond")
    assert passes_over_the_matrix(step) == [len(branch.outputs)]
    assert [passes_over_the_matrix(each) for each in branch.params["branches"]] == [[2], [3]]
    assert [each.size for each in rotated.pending] == [SIZE] * 2
