import numpy as np
import pytest

from bayeshiv.numerics import elementary

_RNG = np.random.default_rng(1)
_SIZES = np.concatenate([10 ** _RNG.uniform(-323, 308, 3000), _RNG.uniform(0, 3, 6000), _RNG.uniform(0, 750, 3000)])
_EDGES = [0, 5e-324, 1e-300, 0.5, np.log(2), 1 - 1e-16, 1, 1 + 3e-16, 709.78, 709.79, 745.1, 1.79e308, np.inf, np.nan]
POINTS = np.outer([1, -1], np.r_[_SIZES, _EDGES]).ravel()
EXACT = {"log1mexp": lambda x: np.where(x > -0.7, np.log(-np.expm1(x)), np.log1p(-np.exp(x)))}


@pytest.mark.parametrize("name", ["exp", "expm1", "log", "log1p", "log1mexp"])
def test_each_is_right_to_two_units_in_the_last_place_and_at_the_edges(name):
    with np.errstate(all="ignore"):
        expected = (EXACT.get(name) or getattr(np, name))(POINTS.astype(np.longdouble)).astype(float)
    found, finite = np.array([getattr(elementary, name)(x) for x in POINTS]), np.isfinite(expected)
    np.testing.assert_array_equal(found[~finite], expected[~finite])
    np.testing.assert_array_max_ulp(found[finite], expected[finite], 2)
