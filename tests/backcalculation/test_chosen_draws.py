"""A few draws of an uncertain incubation must stand for all of them."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayeshiv as bh
from bayeshiv.models.backcalculation.chosen_draws import _support_points, chosen_draws

pytestmark = pytest.mark.filterwarnings("ignore::bayeshiv.NoteWarning")


def chosen(build, men, incubation, count):
    course = build(men, incubation=incubation, unit="years").study.first.outputs.course
    return course, chosen_draws([course], count)[course]


@pytest.mark.parametrize("seed", range(5))
def test_support_points_match_a_normal_cloud_in_every_direction(seed):
    points = np.random.default_rng(seed).normal(size=(500, 2))
    places = _support_points(points, 50)
    assert len(set(places)) == 50
    for angle in np.linspace(0, np.pi, 12):
        along = points @ [np.cos(angle), np.sin(angle)]
        # For 50 random points the distance averages 0.12 in each one direction.
        assert stats.ks_2samp(along[places], along).statistic < 0.09


@pytest.mark.parametrize("count", [50, 130])
def test_the_draws_keep_the_spread_at_early_and_late_lags(build, men, cohort_fit, count):
    course, few = chosen(build, men, cohort_fit, count)
    at = np.searchsorted(course.lags, [2, 5, 9, 12, 15])
    few, many = np.log(few[:, at]), np.log(course.candidates(10 * count)[:, at])
    assert len(np.unique(few, axis=0)) == count
    # Random draws would miss each mean by 1 / sqrt(count) standard deviations, and each spread by 0.7 of that.
    assert np.all(np.abs(few.mean(axis=0) - many.mean(axis=0)) < 0.3 * many.std(axis=0) / np.sqrt(count))
    np.testing.assert_allclose(few.std(axis=0), many.std(axis=0), rtol=0.7 / np.sqrt(count))


def test_a_family_of_one_parameter_gets_even_quantiles(build, men):
    people = pd.DataFrame({"infected": 0.0, "ill": np.random.default_rng(1).exponential(10, 30)})
    fit = bh.DoublyCensored(people, "infected", "ill", "exponential", unit="years").mle()
    course, few = chosen(build, men, fit, 20)
    middle = len(course.lags) // 2
    ranks = np.searchsorted(np.sort(course.candidates(200)[:, middle]), np.sort(few[:, middle]))
    np.testing.assert_allclose(ranks, np.arange(20) * 10 + 4.5, atol=1)
