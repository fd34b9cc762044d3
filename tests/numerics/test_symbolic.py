"""PyTensor gives the values that NumPy does, and gradients that match their differences."""

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special

from bayeshiv.families import FAMILIES
from bayeshiv.numerics import NUMPY, gamma
from bayeshiv.numerics.symbolic import SYMBOLIC

LEFT = np.array([-1.0, 0.0, 0.0, 1e-9, 0.7, 2.0, 10.0, 60.0, 3.0])
RIGHT = np.array([0.5, 1.0, 1e-7, 1e-8, 0.9, 2.0001, 11.0, 61.0, np.inf])


def terms(xp, family, values):
    own = {name: values[[place]] for place, name in enumerate(family.domains)}
    if family.name == "spline":
        own |= {"knots": (0.6, 2, 20), "local_shape": [values[[0]], values[[1]]]}
    member = family.bind(xp, own)
    return member.log_interval(xp.as_tensor(LEFT) if xp.symbolic else LEFT, RIGHT) + member.log_density(
        RIGHT.clip(0, 5)
    )


@pytest.mark.parametrize("family", FAMILIES.values())
def test_intervals_have_finite_values_and_right_gradients(family):
    values, weights = pt.dvector(), pt.dvector()
    total = terms(SYMBOLIC, family, pt.specify_shape(values, len(family.domains))) @ weights
    function = pytensor.function([values, weights], [total, pt.grad(total, values)], mode="FAST_COMPILE")
    for point in ([0.5, 1.0, 0.01], [3.0, 1.0, 0.7], [0.02, 0.3, 0.2]):
        point = np.array(point[: len(family.domains)])
        steps = 1e-5 * np.diag(point)
        slopes = [(terms(NUMPY, family, point + h) - terms(NUMPY, family, point - h)) / (2 * h.sum()) for h in steps]
        for row, expected in enumerate(terms(NUMPY, family, point)):
            value, gradient = function(point, np.eye(len(LEFT))[row])
            assert np.isfinite([value, *gradient]).all()
            assert value == pytest.approx(expected, rel=1e-8)
            np.testing.assert_allclose(gradient, np.array(slopes)[:, row], rtol=1e-4, atol=1e-4)


def test_the_normal_tail_and_quantile():
    x = np.array([-400.0, -35, -30.4, -5, 0, 5, 30])
    np.testing.assert_allclose(
        SYMBOLIC.log_ndtr(pt.as_tensor(x)).eval(mode="FAST_COMPILE"), special.log_ndtr(x), rtol=1e-12
    )
    p = np.array([1e-12, 0.36, 0.999])
    np.testing.assert_allclose(SYMBOLIC.ndtri(pt.as_tensor(p)).eval(mode="FAST_COMPILE"), special.ndtri(p), rtol=1e-10)


@given(shape=st.floats(0.05, 3000), p=st.floats(1e-6, 1 - 1e-6))
def test_the_gamma_quantile_kernel(shape, p):
    (value,), (by_shape,), (by_p,) = gamma.quantile(np.array([shape]), np.array([p]))
    h, k = 1e-6 * shape, 1e-4 * min(p, 1 - p)
    assert value == pytest.approx(special.gammaincinv(shape, p), rel=1e-7)
    assert by_shape == pytest.approx(np.diff(special.gammaincinv([shape - h, shape + h], p))[0] / (2 * h), rel=1e-4)
    assert by_p == pytest.approx(np.diff(special.gammaincinv(shape, [p - k, p + k]))[0] / (2 * k), rel=1e-4)
