"""Priors on the numbers of an incubation or a treatment era, against fits with those numbers fixed."""

import numpy as np
import pytest
from scipy import stats

import bayeshiv as bh
from bayeshiv.numerics import NUMPY

UPTAKE = "uptake[haart, 1999]"


@pytest.fixture(scope="module")
def treated(build, dutch, haart):
    def make(uptake, group="others", survival=0.125, **changes):
        classes = {"haart": haart | {"uptake": {1996: 0.11, 1999: uptake}} | changes}
        treatment = {"classes": classes, "survival": {"family": "exponential", "rate": survival}}
        counts = dutch[dutch["risk_group"] == group]
        return build(counts, incubation="cd4", treatment=treatment, unit="years", at_risk="population")

    return make


@pytest.fixture(scope="module")
def profiled(treated):
    return treated(bh.Prior.between(0.3, 0.9), "homosexual_men").mle()


def marginal(fit):
    return sum(mode.marginal for mode in fit._modes.values())


def test_the_emulated_matrix_is_the_exact_one(build, men):
    stages = {
        "mean_stay": [bh.Prior.between(4, 9), {"between": [2, 6]}, 2.0],
        "entry": [bh.Prior.between(0.4, 0.8), 0.3, 0.1],
    }
    varying = build(men, incubation=stages).study.first.varying
    assert list(varying.assumptions.rows()) == ["mean_stay[stage 1]", "mean_stay[stage 2]", "entry[stage 1]"]
    for point in np.random.default_rng(0).normal(size=(5, 3)):
        (first, second), (entry,) = varying.assumptions.values(point).values()
        fixed = {"mean_stay": [first, second, 2.0], "entry": [entry, 0.75 * (1 - entry), 0.25 * (1 - entry)]}
        np.testing.assert_allclose(varying.diagnosis(point), build(men, incubation=fixed).study.first.matrix, atol=1e-4)


def test_the_mle_is_the_profile_of_fits_with_the_number_fixed(treated, profiled):
    found = profiled.profile(UPTAKE)
    fits = [treated(value, "homosexual_men").mle() for value in (found.estimate, found.lower, min(found.upper, 0.96))]
    assert profiled.aic == pytest.approx(fits[0].aic + 2, abs=0.05)
    assert marginal(fits[0]) - marginal(fits[1]) == pytest.approx(stats.chi2.ppf(0.95, 1) / 2, abs=0.1)
    lower, upper = profiled.summary().loc["cumulative_infections", ["lower", "upper"]]
    own = [fit.summary().loc["cumulative_infections"] for fit in fits]
    assert lower <= 1.02 * own[1]["estimate"] and lower < own[0]["lower"] and upper > own[0]["upper"]
    assert profiled.table("treatment").set_index("term").loc["share at 1999", "value"] == pytest.approx(found.estimate)


def test_a_profiled_fit_survives_saving(profiled, tmp_path):
    loaded = bh.load(profiled.save(tmp_path / "fit.nc"))
    np.testing.assert_allclose(loaded.summary(), profiled.summary(), rtol=1e-8)
    np.testing.assert_allclose(
        loaded.curve("prevalence").iloc[:, 1:], profiled.curve("prevalence").iloc[:, 1:], rtol=1e-8
    )


def test_a_number_that_the_counts_cannot_see_is_open_and_widens_only_what_rests_on_it(treated):
    with pytest.warns(bh.NoteWarning, match=r"do not settle rate\[treated survival\]"):
        found = treated(0.45, survival=bh.Prior.between(0.05, 0.3)).mle().summary()
    fixed = treated(0.45, survival=0.015**0.5).mle().summary()
    assert found.loc["rate[treated survival]", ["lower", "upper"]].tolist() == [0, np.inf]
    np.testing.assert_allclose(found.loc["undiagnosed"], fixed.loc["undiagnosed"], rtol=0.01)
    assert found.loc["prevalence", "lower"] < 0.97 * fixed.loc["prevalence", "lower"]


def test_the_posterior_is_the_prior_reweighted_by_the_counts(build, tmp_path):
    """With almost no walk the rate of infection is level, which leaves two parameters for quadrature."""
    counts, edges = np.array([9, 22, 31, 44, 41, 52, 47, 50]), np.arange(9.0)
    priors = {"walk_scale": bh.Prior.between(1e-4, 2e-4), "expected_cases": bh.Prior("Gamma", alpha=2, beta=0.01)}
    model = build(counts, incubation={"mean_stay": [bh.Prior("Gamma", alpha=4, beta=1)]}, priors=priors)
    fit, stay = model.sample(seed=1, progress=False), np.linspace(0.2, 25, 2000)[:, None]
    shares = np.diff(edges + stay * np.exp(-edges / stay), axis=1)
    logs = np.log(shares / shares.sum(axis=1, keepdims=True)) @ counts + stats.gamma.logpdf(stay[:, 0], 4)
    passed = np.cumsum(np.exp(logs - logs.max()))
    expected = np.interp([0.5, 0.025, 0.975], passed / passed[-1], stay[:, 0])
    np.testing.assert_allclose(
        fit.summary().loc["mean_stay[stage 1]", ["estimate", "lower", "upper"]], expected, rtol=0.05
    )
    assert not [note for note in fit.notes if note.kind == "not_converged"]
    assert any("do not settle mean_stay[stage 1]" in str(note) for note in fit.notes)
    assert bh.load(fit.save(tmp_path / "fit.nc")).summary().equals(fit.summary())
    assert "    mean_stay[stage 1] ~ Gamma(alpha=4, beta=1)" in repr(model).splitlines()
    assert "mean_stay" in model.pymc_model.named_vars and "mean_stay" in fit.idata["posterior"]


def test_the_kernels_slopes_are_those_of_its_value(build, men):
    from bayeshiv.models.backcalculation.numerics.kernel import varying_loglik

    item = build(men, incubation={"mean_stay": [bh.Prior.between(4, 9), 4]}).study.first
    names = ("from_latent", "to_periods", "log_exposure", "designs", "counted", "counts", "form")
    weights = item.varying.weights(NUMPY, item.assumed, item.arrays)
    fixed = np.random.default_rng(0).normal(0, 0.2, item.walk.size - 1), np.array([3000.0]), np.array([30.0])

    def at(weights):
        return varying_loglik(*fixed, weights, *(np.ascontiguousarray(item.arrays[name]) for name in names))

    slopes = [(at(weights + step)[0] - at(weights - step)[0])[0] / 2e-6 for step in 1e-6 * np.eye(len(weights))]
    np.testing.assert_allclose(at(weights)[4], slopes, rtol=1e-4, atol=1e-4)


def test_each_level_has_its_own_priors_and_em_holds_them(build, dutch):
    stays = {"others": {"mean_stay": [bh.Prior.between(4, 9), 4]}, "drug_users": {"mean_stay": [6, 4]}}
    counts = dutch.query("risk_group != 'homosexual_men' and end <= 1996")
    model, fixed = (
        build(counts, by="risk_group", incubation=own) for own in ({"by_level": stays}, stays["drug_users"])
    )
    with pytest.warns(bh.NoteWarning, match=r"EM holds mean_stay\[others, stage 1\]"):
        np.testing.assert_allclose(model.npmle(2, seed=1).summary(), fixed.npmle(2, seed=1).summary(), rtol=1e-6)
    row = "undiagnosed[drug_users]"
    np.testing.assert_allclose(model.mle().summary().loc[row], fixed.mle().summary().loc[row], rtol=0.01)


def test_bad_priors_are_refused_by_name(build, treated, men, cohort_fit, haart):
    with pytest.raises(bh.DataError, match=r"haart.uptake.1.1` is between 0 and 1"):
        treated(bh.Prior.between(30, 90))
    with pytest.raises(bh.DataError, match=r"`incubation.0` cannot be a prior"):
        build(men, incubation=[bh.Prior.between(0.1, 0.2), 0.5])
    with pytest.raises(bh.DataError, match="incubation that is a fit"):
        treatment = {"kappa": bh.Prior.between(0.01, 0.1), "classes": {"haart": haart | {"location": 20}}}
        build(men, incubation=cohort_fit, treatment=treatment, unit="years")
    with pytest.raises(bh.DataError, match="priors allow impossible values"):
        shares = [bh.Prior.between(0.2, 0.7), bh.Prior.between(0.2, 0.8), 0.1]
        build(men, incubation={"mean_stay": [5, 3, 2], "entry": shares}).mle()
