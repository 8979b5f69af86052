"""The sets of states that a chain never leaves, against SciPy's shortest paths."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.csgraph import shortest_path

from tdjax.mdp.tables import _closed_classes


@given(size=st.sampled_from([1, 2, 9, 128, 129]), seed=st.integers(0, 99), chain=st.booleans())
def test_a_closed_class_is_all_that_its_states_reach(size, seed, chain):
    edges = np.random.default_rng(seed).random((size, size)) < 1 / size
    edges |= np.eye(size, k=1, dtype=bool) & chain
    reaches = np.isfinite(shortest_path(edges, unweighted=True))
    closed = [n for n in range(size) if (reaches[:, n] >= reaches[n]).all()]
    expected = {tuple(np.flatnonzero(reaches[n])) for n in closed}
    assert sorted(map(tuple, _closed_classes(edges))) == sorted(expected)
