"""Kalbfleisch and Lawless (1989), to more digits where independent quadrature gave them."""

import numpy as np
import pytest

import bayeshiv as bh
from tests.plane_examples import transfusion

# α, β, μ, σ, log-likelihood, F(7.5), H(7.5), and the median with its profile interval
TABLE_3 = {
    "children": (-0.6981, 0.5620, 0.9114, 0.5425, -5.8961, 0.9995, 59.0, (2.039, 1.508, 3.975)),
    "adults": (2.1867, 0.6368, 2.1456, 0.4247, 95.0136, 0.5205, 1644.5, (7.315, 4.634, np.inf)),
    "elderly": (1.1828, 0.8000, 1.8964, 0.3844, 146.8081, 0.7436, 1642.1, (5.786, 4.235, np.inf)),
}
STANDARD_ERRORS = {
    "children": (0.589, 0.118, 0.184, 0.084),
    "adults": (0.778, 0.073, 0.453, 0.040),
    "elderly": (0.461, 0.079, 0.256, 0.032),
}


@pytest.fixture(scope="module")
def mle():
    return transfusion().mle()


@pytest.fixture(scope="module")
def npmle():
    return transfusion().npmle(step=1 / 12)


@pytest.mark.parametrize("group", TABLE_3)
def test_table_3(group):
    *parameters, loglik, cdf, total, median = TABLE_3[group]
    fit = transfusion(group).mle()
    row = fit.summary()["estimate"]
    found = np.log(row["initial_intensity"]), row["growth_rate"], np.log(row["scale"]), 1 / row["shape"]
    np.testing.assert_allclose(found, parameters, atol=5.1e-5)
    assert (fit.loglik, row["cdf_at_horizon"]) == pytest.approx((loglik, cdf), abs=5e-5)
    assert row["total_origins"] == pytest.approx(total, abs=0.05)
    profile = fit.profile("median")
    assert (profile.estimate, profile.lower, profile.upper) == pytest.approx(median, abs=5e-4)
    assert fit.aic == pytest.approx(8 - 2 * loglik, abs=1e-4)
    se = fit.wald(information="expected")["se"]
    found = se["initial_intensity"] / row["initial_intensity"], se["growth_rate"], se["scale"] / row["scale"]
    found = np.array([*found, se["shape"] / row["shape"] ** 2])
    np.testing.assert_allclose(found, scoring_errors(*parameters), rtol=1e-3)
    # The paper prints .079 for the elderly's β, where its own formula gives .0777.
    printed = [place for place in range(4) if (group, place) != ("elderly", 1)]
    np.testing.assert_allclose(found[printed], np.array(STANDARD_ERRORS[group])[printed], rtol=0.01, atol=5e-4)


def scoring_errors(alpha, beta, mu, sigma):
    """From the expected information of the paper's section 4, by the midpoint rule."""
    middles = (np.arange(1500) + 0.5) / 1500
    x = 7.5 * middles[:, None]
    s = (8.5 - x) * middles
    y = (np.log(s) - mu) / sigma
    weight = np.exp(alpha + beta * x + y - np.exp(y)) / (sigma * s) * 7.5 * (8.5 - x) / 1500**2
    score = np.array([1 + 0 * y, x + 0 * y, (np.exp(y) - 1) / sigma, -(1 + y - y * np.exp(y)) / sigma])
    return np.sqrt(np.diag(np.linalg.inv(np.einsum("aij,bij,ij->ab", score, score, weight))))


def test_open_profiles_are_noted_and_have_no_standard_error(mle):
    summary, loose = (
        mle.summary(),
        {name for note in mle.notes if note.kind == "not_identified" for name in note.quantities},
    )
    for group in ("adults", "elderly"):
        assert {f"median[{group}]", f"total_origins[{group}]"} <= loose
        assert summary.loc[f"median[{group}]", ["se", "upper"]].tolist() == [np.inf, np.inf]
        assert summary.at[f"cdf_at_horizon[{group}]", "lower"] == 0
    assert not any("children" in name or "growth_rate" in name for name in loose)


def test_regression_of_section_5():
    fit = transfusion(by=None, covariates=["age_group"]).mle()
    row = fit.wald()["estimate"]
    ratios = np.log(row[["time_ratio[age_group=children]", "time_ratio[age_group=elderly]"]])
    found = row["growth_rate"], 1 / row["shape"], np.log(row["scale"]), *ratios
    np.testing.assert_allclose(found, [0.687, 0.428, 2.453, -1.531, -0.569], atol=5e-4)
    assert fit.loglik == pytest.approx(232.4673, abs=5e-5)
    test = fit.tests(information="expected").loc["age_group"]
    assert (test["df"], test["wald"]) == (2, pytest.approx(16.54, rel=0.005))
    pooled = transfusion(by=None, likelihood="conditional").mle().loglik
    separate = transfusion(by=None, covariates=["age_group"], likelihood="conditional").mle().loglik
    assert test["likelihood_ratio"] == pytest.approx(2 * (separate - pooled), abs=1e-5)
    # This profile has a plateau just outside the region, on which a careless search stops at 0.90.
    profile = fit.profile("time_ratio[age_group=elderly]")
    assert profile.drop_at(profile.upper) == pytest.approx(1.9207, abs=1e-3)
    assert profile.upper == pytest.approx(1.384, abs=5e-3)


def test_nonparametric_totals(npmle):
    totals = npmle.summary()["estimate"]
    found = [totals[f"total_origins[{group}]"] for group in TABLE_3]
    np.testing.assert_allclose(found, [50.2, 936.0, 2040.5], atol=0.05)
    at_end = npmle.curve("cumulative_origins", at=[7.5]).set_index("age_group")["estimate"]
    np.testing.assert_allclose(at_end[list(TABLE_3)], found)
    np.testing.assert_allclose(npmle.curve("cdf", at=[7.5])["estimate"], 1)


def test_table_2(npmle):
    counts = npmle.table("counts", period=1)
    by_event = counts.groupby("event")[["observed", "expected"]].sum()
    assert by_event["observed"].tolist() == [0, 0, 0, 0, 10, 32, 67, 105, 81]
    np.testing.assert_allclose(
        by_event["expected"], [0, 0.11, 1.01, 3.73, 11.53, 26.84, 59.02, 109.91, 82.85], atol=5e-3
    )
    cells = counts.groupby(["event", "origin"])["observed"].sum()
    printed = {4: [0, 2, 2, 5, 1], 5: [1, 3, 10, 7, 7, 4], 6: [0, 5, 7, 15, 18, 20, 2]}
    printed |= {7: [1, 5, 7, 15, 24, 23, 25, 5], 8: [0, 3, 4, 16, 13, 23, 14, 7, 1]}
    assert {year: cells[year].tolist() for year in printed} == printed


def test_outside_knowledge_rescales_the_nonparametric_curves(npmle):
    scaled = npmle.model.npmle(step=1 / 12, cdf_at_horizon={"adults": 0.36, "elderly": 0.36, "children": 1})
    ratio = (scaled.summary()["estimate"] / npmle.summary()["estimate"]).filter(like="total_origins")
    np.testing.assert_allclose(ratio[[f"total_origins[{group}]" for group in TABLE_3]], [1, 1 / 0.36, 1 / 0.36])
    assert "not_identified" in {note.kind for note in npmle.notes} - {note.kind for note in scaled.notes}


def test_a_fixed_probability_lies_on_the_profile(mle):
    fixed = transfusion("adults", cdf_at_horizon=0.36).mle()
    assert fixed.curve("cdf", at=[7.5])["estimate"].item() == pytest.approx(0.36)
    drop = TABLE_3["adults"][4] - fixed.loglik
    assert drop == pytest.approx(mle.profile("cdf_at_horizon[adults]").drop_at(0.36), abs=1e-4)


@pytest.mark.parametrize(("group", "factor"), [("children", 1.692), ("adults", 1.888), ("elderly", 2.212)])
def test_geometric_intensity_with_a_free_delay(group, factor):
    fit = transfusion(group, family="free", step=1 / 12, origins_until=None).mle()
    assert np.exp(fit.wald().at["growth_rate", "estimate"]) == pytest.approx(factor, abs=5e-4)


def test_a_free_delay_says_where_its_scale_comes_from():
    def said(**arguments):
        fit = transfusion("children", family="free", step=0.5, **arguments).mle()
        return " ".join(note.message for note in fit.notes)

    assert "(or a prior on it)" in said()
    with_prior = said(priors={"cdf_at_horizon": bh.Prior("Beta", alpha=9, beta=2)})
    assert "takes its scale from the prior" in with_prior and "(or a prior on it)" not in with_prior
    assert "shapes only" not in said(cdf_at_horizon=0.9)


def test_conditional_equals_full_and_truncated_is_less_precise():
    fits = {name: transfusion("children", likelihood=name).mle() for name in ("full", "conditional", "truncated")}
    for information in ("observed", "expected"):
        full, conditional, truncated = (fit.wald(information=information) for fit in fits.values())
        np.testing.assert_allclose(full.loc[conditional.index], conditional, rtol=1e-4)
        assert (truncated.loc[["shape", "scale"], "se"] > full.loc[["shape", "scale"], "se"]).all()
    assert fits["full"].loglik - fits["conditional"].loglik == pytest.approx(34 * np.log(34) - 34)


def test_the_joint_region_has_its_edge_at_the_five_percent_contour(mle):
    from scipy import optimize

    edge = mle.profile("cdf_at_horizon[elderly]", "total_origins[elderly]").table
    assert edge["upper"].max() > 50_000
    model = transfusion("elderly")
    for share, total in edge.iloc[[8, 20]][["value", "upper"]].to_numpy():

        def loss(free, share=share, total=total):
            scale = 7.5 / (-np.log1p(-share)) ** (1 / free[1])
            return -model.loglik({"growth_rate": free[0], "shape": free[1], "scale": scale, "total_origins": total})

        best = optimize.minimize(loss, [0.8, 2.6], method="Nelder-Mead", options={"fatol": 1e-7})
        assert np.exp(-best.fun - TABLE_3["elderly"][4]) == pytest.approx(0.05, rel=2e-3)


def test_the_uk_reporting_triangle(public):
    cells = public("uk_aids_reporting").query("dud == 0")
    cells = cells.assign(origin=cells["time"] - 1, delay=cells["delay"].rank(method="dense") - 1)
    design = {"origin": "origin", "delay": "delay", "weight": "y", "observed_until": 37}
    free = bh.PoissonPlane(cells, **design, family="free", intensity="random_walk", max_delay=14)
    npmle = bh.PoissonPlane(cells, **design).npmle()
    for fit in (npmle, free.mle()):
        last = fit.curve("origins").tail(6)
        assert last["at"].tolist() == list(range(32, 38))
        np.testing.assert_allclose(last["estimate"], [350.59, 310.12, 389.52, 440.97, 440.05, 436.56], atol=5e-3)
        assert fit.loglik == pytest.approx(npmle.loglik)
    assert npmle.table("independence").loc["deviance", ["statistic", "df"]].tolist() == [
        pytest.approx(716.48, abs=5e-3),
        413,
    ]
