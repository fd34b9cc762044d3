import numpy as np
import pytest
from scipy import stats

import bayeshiv as bh
from bayeshiv.families import FAMILIES
from bayeshiv.mcmc.sampling import prior_values
from tests.examples import small_model, study
from tests.plane_examples import transfusion


def prior_draws(model, row, level=None):
    values = prior_values(model.study, 20_000, np.random.default_rng(0))[level]
    return next(item for item in model.study.strata[level].rows(level) if item.name == row)(values)


@pytest.mark.parametrize("family", FAMILIES)
def test_between_on_the_median_holds_its_mass_in_every_family(family):
    model = transfusion("adults", family=family, priors={"median": bh.Prior.between(3, 20, mass=0.8)})
    np.testing.assert_allclose(np.quantile(prior_draws(model, "median"), [0.1, 0.9]), [3, 20], rtol=0.04)


@pytest.mark.parametrize(
    ("name", "low", "high"), [("growth_rate", -0.2, 1), ("cdf_at_horizon", 0.3, 0.45), ("scale", 2, 9)]
)
def test_between_follows_the_parameters_range(name, low, high):
    draws = prior_draws(transfusion("adults", priors={name: {"between": [low, high]}}), name)
    assert (np.mean(draws < low), np.mean(draws > high)) == pytest.approx((0.025, 0.025), abs=0.004)


@pytest.mark.parametrize(
    ("prior", "expected"),
    [
        (bh.Prior("Normal", mu=1, sigma=2), stats.truncnorm(-0.5, np.inf, 1, 2)),
        (bh.Prior("Uniform", lower=1, upper=3), stats.uniform(1, 2)),
        (bh.Prior("InverseGamma", alpha=3, beta=2), stats.invgamma(3, scale=2)),
        (bh.Prior("Weibull", alpha=2, beta=3), stats.weibull_min(2, scale=3)),
        (bh.Prior("TruncatedNormal", mu=2, sigma=1, lower=1.5), stats.truncnorm(-0.5, np.inf, 2, 1)),
    ],
)
def test_any_pymc_distribution_is_cut_to_the_parameters_range(prior, expected):
    assert (
        stats.kstest(prior_draws(transfusion("adults", priors={"shape": prior}), "shape"), expected.cdf).pvalue > 0.001
    )


def test_a_level_or_a_ratio_takes_its_own_prior():
    model = transfusion(priors={"median": bh.Prior.between(1, 5), "median[adults]": bh.Prior.between(8, 12)})
    assert np.median(prior_draws(model, "median[adults]", "adults")) == pytest.approx(96**0.5, rel=0.01)
    assert np.median(prior_draws(model, "median[elderly]", "elderly")) == pytest.approx(5**0.5, rel=0.02)
    assert "median[adults] ~ LogNormal" in repr(model) and "shape ~ LogNormal" in repr(model)
    row = "time_ratio[age_group=children]"
    model = transfusion(by=None, covariates=["age_group"], priors={row: bh.Prior("Uniform", lower=0.1, upper=0.5)})
    assert np.mean(prior_draws(model, row)) == pytest.approx(0.3, abs=0.005)


@pytest.mark.parametrize("family", FAMILIES)
def test_default_priors_do_not_depend_on_the_unit(family):
    months = small_model("DoublyCensored", study("DoublyCensored")[0] * 12, family=family, unit="months")
    years = small_model("DoublyCensored", family=family)
    np.testing.assert_allclose(prior_draws(months, "median"), 12 * prior_draws(years, "median"), rtol=1e-7)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: bh.Prior("Gama", alpha=1, beta=1), "Did you mean 'Gamma'"),
        (lambda: bh.Prior("Poisson", mu=1), "continuous"),
        (lambda: bh.Prior("Normal", mu=0, sd=1), "Unknown parameter of Normal"),
        (lambda: bh.Prior("Normal", mu=0, sigma=-1), "above 0"),
        (lambda: bh.Prior("Uniform", lower=3, upper=1), "PyMC refuses"),
        (lambda: bh.Prior.between(3, 1), "low < high"),
        (lambda: transfusion(priors={"medain": bh.Prior.between(1, 2)}), "Did you mean 'median'.*growth_rate"),
        (lambda: transfusion(priors={"median[adult]": bh.Prior.between(1, 2)}), r"Did you mean 'median\[adults\]'"),
        (
            lambda: transfusion(priors=dict.fromkeys(["median", "scale"], bh.Prior.between(1, 2))),
            "stand in for each other",
        ),
        (lambda: transfusion(priors={"median": bh.Prior.between(0, 2)}), "median is above 0"),
        (lambda: transfusion(priors={"median": 5}), "Give bh.Prior"),
        (lambda: transfusion(priors={"shape": bh.Prior("Uniform", lower=-2, upper=-1)}).sample(), "has no mass"),
    ],
)
def test_bad_priors_are_refused(make, cause):
    with pytest.raises(bh.DataError, match=cause):
        make()


def test_a_shifted_prior_starts_at_its_shift():
    from bayeshiv.mcmc.prior_math import own_range

    assert own_range(bh.Prior("Wald", mu=1, lam=0.2, alpha=2.5)) == (2.5, np.inf)
    assert own_range(bh.Prior("Pareto", alpha=2, m=3)) == (3, np.inf)
