"""The matrix of diagnosis probabilities, from every form of incubation."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize

import bayeshiv as bh
from bayeshiv.models.backcalculation.stages import ECDC
from bayeshiv.models.backcalculation.study import drawn_matrices

pytestmark = pytest.mark.filterwarnings("ignore::bayeshiv.NoteWarning")


def test_reference_probabilities(build, men):
    expected = [[0.010974, 0, 0], [0.018472, 0.000711, 0], [0.031603, 0.006599, 0.000711]]
    np.testing.assert_allclose(build(men).study.first.matrix[:3, :3], expected, atol=5e-7)


@pytest.mark.parametrize(
    "family",
    [
        bh.Weibull(shape=0.5, scale=3),
        bh.LogNormal(meanlog=-4, sdlog=0.4),
        bh.Gompertz(shape=-0.2, rate=0.1),
        bh.Gamma(shape=30, rate=6),
    ],
)
def test_matrix_is_the_integral_over_unequal_periods(build, family):
    edges = np.array([0, 3, 3.5, 4.5, 7, 12])
    table = pd.DataFrame({"start": edges[:-1], "end": edges[1:], "diagnoses": 0})
    matrix = build(table, incubation=family).study.first.matrix
    for i, j in np.ndindex(matrix.shape):
        area, _ = integrate.quad(
            lambda s, i=i: family.cdf(edges[i + 1] - s) - family.cdf(edges[i] - s),
            *edges[j : j + 2],
            points=[edges[j + 1] - 0.1],
        )
        assert matrix[i, j] == pytest.approx(area / (edges[j + 1] - edges[j]), abs=2e-7)


def test_published_cd4_model_has_its_mean_and_median():
    def cdf(t):
        return ECDC.cdf_draws([t])[0, 0]

    assert integrate.quad(lambda t: 1 - cdf(t), 0, 400, points=[1, 10, 50])[0] == pytest.approx(11.987, abs=5e-4)
    assert optimize.brentq(lambda t: cdf(t) - 0.5, 1, 30) == pytest.approx(10.365, abs=5e-4)


def test_forms_of_one_incubation_agree(build):
    def matrix(incubation):
        return build([0] * 8, incubation=incubation, unit="years").study.first.matrix

    expected = matrix(bh.Gamma(shape=3, rate=0.5))
    for form in [
        {"family": "gamma", "shape": 3, "rate": 0.5},
        bh.Gamma(shape=3, rate=0.5 / 12, unit="months"),
        {"mean_stay": [24, 24], "primary": 24, "unit": "months"},
        {"mean_stay": [9, 2, 2, 2], "entry": [0, 1, 0, 0]},
        expected[:, 0],
        expected,
    ]:
        np.testing.assert_allclose(matrix(form), expected, atol=1e-8)


def test_a_fit_is_used_at_its_estimate_in_the_unit_of_the_counts(build, men, cohort_fit):
    shape, scale = cohort_fit.summary().loc[["shape", "scale"], "estimate"]
    expected = build(men, incubation=bh.Weibull(shape=shape, scale=scale / 12)).study.first.matrix
    np.testing.assert_allclose(build(men, incubation=cohort_fit).study.first.matrix, expected, atol=1e-6)


def test_a_unit_that_cannot_be_converted_is_refused(build, cohort_fit):
    for incubation in ["cd4", cohort_fit, bh.Exponential(rate=1, unit="days")]:
        with pytest.raises(bh.DataError, match="no time unit"):
            build([1, 2, 3], incubation=incubation)


@pytest.mark.parametrize(
    ("incubation", "message"),
    [
        ([0.2, 0.6, 0.9], "above 1"),
        ([0.5, -0.1], "negative"),
        ([0.5, np.nan], "must be a distribution"),
        (None, "must be a distribution"),
        (bh.Weibull, "must be a distribution"),
        (5, "must be a distribution"),
        ([0, 0], "no infection"),
        (np.triu(np.full((3, 3), 0.1)), "transpose"),
        (np.eye(4), "each of the 3 periods"),
        ("cd8", "Did you mean 'cd4'"),
        ({"family": "weibull", "shape": 2}, "needs scale"),
        ({"mean_stay": [1, 2], "entry": [0.5, 0.2]}, "add up to 1"),
        ({"fit": "cohort.nc"}, "must be a fit"),
        ({"by_level": {"a": [1]}}, "needs `by`"),
    ],
)
def test_bad_incubation(build, incubation, message):
    with pytest.raises(bh.DataError, match=message):
        build([1, 2, 3], incubation=incubation)


def test_delays_in_periods_need_equal_periods(build, men):
    with pytest.raises(bh.DataError, match="differ in length"):
        build(men, incubation=[0.5, 0.5])


def test_each_group_can_have_its_own(build, dutch):
    own = {level: bh.Exponential(rate=rate) for rate, level in enumerate(dutch["risk_group"].unique(), start=1)}
    model = build(dutch, by="risk_group", incubation={"by_level": own})
    for level, family in own.items():
        assert model.study.strata[level].matrix[1, 1] == pytest.approx(1 - family.cdf(1) / family.rate, abs=1e-7)


def test_groups_share_each_draw_of_a_fit(build, dutch, cohort_fit):
    own = dict.fromkeys(["others", "drug_users"], cohort_fit) | {"homosexual_men": {"fit": cohort_fit}}
    first, *others = map(
        list, drawn_matrices(build(dutch, by="risk_group", incubation={"by_level": own}).study, 4).values()
    )
    assert np.ptp([matrix.sum() for matrix in first]) > 0.1
    for matrices in others:
        np.testing.assert_array_equal(matrices, first)
