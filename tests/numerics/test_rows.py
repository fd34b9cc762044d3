"""Merging equal rows, against NumPy's own search for distinct ones."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from bayeshiv.numerics.rows import collapse


@settings(max_examples=60, derandomize=True, deadline=None)
@given(st.integers(0, 10**6), st.integers(0, 40))
def test_distinct_rows_come_in_sorted_order_with_their_first_row_and_total_weight(seed, size):
    rng = np.random.default_rng(seed)
    kinds = [
        rng.integers(-2, 2, size),
        rng.integers(0, 2, size) * 10**12,
        rng.choice([-np.inf, 0.5, np.inf], size),
        rng.random(size).round(seed % 3),
        rng.random(size) < 0.5,
        np.zeros(size),
        rng.integers(0, 2, (size, 2)),
    ]
    columns, weight = [kinds[at] for at in rng.permutation(len(kinds))[: 1 + seed % 5]], rng.random(size)
    _, first, inverse = np.unique(np.column_stack(columns), axis=0, return_index=True, return_inverse=True)
    for found, expected in zip(collapse(columns, weight), (first, np.bincount(inverse, weight), inverse), strict=True):
        np.testing.assert_array_equal(found, expected)
