"""The closed forms by themselves, against integrals in many digits, and the hand-over to quadrature."""

import mpmath as mp
import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest

import bayeshiv as bh
from bayeshiv.mle.surface import Surface
from bayeshiv.models.doubly_censored.numerics.closed_forms import closed_form
from bayeshiv.models.doubly_censored.numerics.pieces import Pieces
from bayeshiv.models.doubly_censored.numerics.quadrature import adapt
from bayeshiv.numerics import NUMPY
from bayeshiv.numerics.symbolic import SYMBOLIC

INF = np.inf
SURVIVALS = {
    "exponential": lambda t, rate: mp.exp(-rate * t),
    "gompertz": lambda t, shape, rate: mp.exp(-rate * (mp.expm1(shape * t) / shape if shape else t)),
    "linear_hazard": lambda t, intercept, slope: mp.exp(-intercept * t - slope * t**2 / 2),
    "weibull": lambda t, shape, scale: mp.exp(-((t / scale) ** shape)),
    "gamma": lambda t, shape, rate: mp.gammainc(shape, rate * t, regularized=True),
    "lognormal": lambda t, meanlog, sdlog: mp.ncdf((meanlog - mp.log(t)) / sdlog),
}
MEMBERS = [
    bh.Exponential(rate=0.7),
    bh.Gompertz(shape=0.4, rate=0.2),
    bh.Gompertz(shape=-0.3, rate=0.6),
    bh.Gompertz(shape=0.0, rate=0.6),
    bh.Gompertz(shape=0.012, rate=0.6),
    bh.Gompertz(shape=-0.012, rate=0.6),
    bh.LinearHazard(intercept=0.1, slope=0.3),
    bh.LinearHazard(intercept=0.5, slope=1e-5),
    bh.Weibull(shape=0.5, scale=2),
    bh.Weibull(shape=3, scale=2.5),
    bh.Gamma(shape=0.4, rate=0.5),
    bh.Gamma(shape=4, rate=2),
    bh.LogNormal(meanlog=0.3, sdlog=0.8),
]
WINDOWS = [(0.0, 1.0, 1.0), (1.0, 2.5, 0.5), (-INF, 1.0, 2.0), (0.0, INF, 2.0), (1.5, INF, 1.0)]
CASES = [(member, None) for member in MEMBERS] + [
    (member, growth) for member in MEMBERS if member.has_tilted_area for growth in (0.8, -0.3)
]


def integral(member, low, high, width, growth):
    def survival(t):
        return 1 if t <= 0 else 0 if t == INF else SURVIVALS[member.name](t, **member.parameters)

    if low == high:
        return mp.quad(lambda s: -mp.exp(-growth * s) * mp.diff(survival, low + s), [0, width])
    return mp.quad(lambda s: mp.exp(-growth * s) * (survival(low + s) - survival(high + s)), [0, width])


@pytest.mark.parametrize(("member", "growth"), CASES, ids=repr)
def test_each_closed_form_is_used_and_exact(member, growth):
    bound = member.bind(NUMPY, {name: np.full((1, 1, 1), value) for name, value in member.parameters.items()})
    for window in [*WINDOWS, *[(1.0, 1.0, 0.7)] * (growth is not None)]:
        piece = Pieces(*np.array(window)[:, None], np.zeros(1, dtype=int))
        logs, share = closed_form(piece, piece.kind[0], bound, growth and np.array([[growth]]))
        with mp.workdps(20):
            expected = float(mp.log(integral(member, *window, growth or 0)))
        assert share == 1 and logs[0, 0] == pytest.approx(expected, abs=1e-11)


@pytest.mark.parametrize("member", MEMBERS, ids=repr)
def test_the_samplers_areas_and_their_gradients_match_numpy(member):
    times, free = np.array([1e-300, 0.3, 2.0, 7.0]), pt.dvector()

    def area(xp, values):
        return member.bind(xp, dict(zip(member.domains, values, strict=True))).area(times)

    point = np.array(list(member.parameters.values()))
    found = area(SYMBOLIC, [free[place] for place in range(len(point))])
    values, slope = pytensor.function([free], [found, pt.grad(found.sum(), free)], mode="FAST_COMPILE")(point)
    steps = 1e-6 * np.eye(len(point))
    expected = [(area(NUMPY, point + step).sum() - area(NUMPY, point - step).sum()) / 2e-6 for step in steps]
    assert values == pytest.approx(area(NUMPY, point), rel=1e-12)
    assert slope == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("scale", [0.2, 3000.0], ids=["right tail", "left tail"])
def test_the_mesh_takes_over_where_the_samplers_closed_forms_cancel(windows, scale):
    likelihood = windows([(0, 1, 1, 2), (0, 1, 2, 3)], family="weibull").study.strata[None]
    fixed = likelihood.meshed({"shape": np.array([[2.0]]), "scale": np.array([[2.0]])})
    assert not fixed.arrays["mesh_counts"][1].any()

    far = {"shape": np.array([2.0]), "scale": np.array([scale])}
    member = bh.Weibull(shape=2, scale=scale)
    with mp.workdps(60):
        expected = [float(mp.log(integral(member, low, low + 1, 1, 0))) for low in (0, 1)]
    # The mesh was not made for these values, so it is rough; a cancelled closed form would have no digit right.
    assert fixed.row_terms(NUMPY, far, fixed.arrays) == pytest.approx(expected, rel=0.05)
    assert likelihood.pointwise(far) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("family", list(SURVIVALS))
@pytest.mark.parametrize("growing", [False, True])
def test_a_closed_form_that_is_relied_on_is_right_wherever_a_search_may_go(windows, family, growing):
    rows = [(0, 1, 0, 1), (0, 3, 1, 2), (0, 2, 4, 5.5), (0, 2, 3, INF), (0, 0.1, 7, 7.1), (0, 2, 3, 3)]
    likelihood = windows(rows, family=family, origin_model="growth" if growing else "uniform").study.strata[None]
    surface, rng = Surface(likelihood), np.random.default_rng(0)
    reach = (surface.box.upper - surface.start) * rng.choice([0.03, 0.2, 1.0, 1.5], (150, surface.size))
    members, growth, draws = likelihood._batched(
        surface.values(surface.start + reach * rng.uniform(-1, 1, reach.shape))
    )
    relied_on = 0
    for kind, run in likelihood.runs:
        if (part := likelihood.pieces[run]).width[0] > 0:
            logs, share = closed_form(part, kind, members(part.profile), growth)
            with np.errstate(over="ignore"):
                adaptive = adapt(part, kind, members, growth)[0]
                # Quadrature's rounds cannot resolve a delay that is shorter still.
                judged = (share > 0) & (members(part.profile).quantile(0.5)[:, 0] > 1e-25)
            np.testing.assert_allclose(np.where(judged, logs, adaptive), adaptive, atol=1e-6, rtol=0)
            relied_on += judged.sum()
    assert (relied_on > draws) == (not growing or likelihood.delay.family.has_tilted_area)
