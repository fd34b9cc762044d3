"""Values from msm 1.7 on the heart-transplant panel, and from Longini et al. (1989)."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import bayeshiv as bh

MOVES = ["1->2", "1->4", "2->1", "2->3", "2->4", "3->2", "3->4"]
RATES = [0.12787, 0.04249, 0.22510, 0.34259, 0.04027, 0.13062, 0.30646]
LONGINI = {"1->2": (0.4571, 0.1381), "2->3": (0.0190, 0.0022), "3->4": (0.0159, 0.0018), "4->5": (0.0424, 0.0044)}


def rows(fit, name, labels=MOVES, column="estimate"):
    return fit.wald().loc[[f"{name}[{label}]" for label in labels], column].to_numpy()


def printed(values, digits):
    """Within one unit of the last digit, since msm's optimiser stops that far from the maximum."""
    return approx(values, abs=10.0**-digits, rel=0)


def test_exact_death(cav):
    fit = cav().mle()
    assert fit.loglik == approx(-1984.3989, abs=5e-5)
    assert rows(fit, "rate") == printed(RATES, 5)
    errors = [0.00902, 0.00476, 0.03392, 0.03958, 0.02605, 0.03308, 0.03939]
    assert rows(fit, "rate", column="se") == approx(errors, rel=0.02)
    assert rows(fit, "mean_stay", "123") == printed([5.8699, 1.6448, 2.2879], 4)
    ten_years = printed([0.30942, 0.09750, 0.08787, 0.50520], 5)
    assert fit.table("probabilities", at=10, start=1)["estimate"].tolist() == ten_years
    assert fit.curve("occupancy", at=10)["estimate"].tolist() == ten_years
    assert fit.table("stays")["estimate"].tolist() == printed([8.8164, 2.2299, 1.7478], 4)
    assert fit.table("transitions").loc["1"].tolist() == [1367, 204, 44, 148]
    assert {note.kind for note in fit.notes} == {"poor_fit"}  # the rates rise with the time since the transplant


def test_death_seen_at_a_visit(cav):
    fit = cav(exact_entry=[]).mle()
    assert fit.loglik == approx(-1993.0435, abs=5e-5)
    assert rows(fit, "rate") == printed([0.12607, 0.04864, 0.23789, 0.30506, 0.07589, 0.15064, 0.33439], 5)


def test_donor_age(cav):
    fit = cav(covariates=["dage"]).mle()
    assert fit.loglik == approx(-1965.4555, abs=5e-5)
    ratios = rows(fit, "hazard_ratio", [f"{move}, dage" for move in MOVES])
    assert ratios == printed([1.0198, 1.0349, 0.9968, 0.9850, 0.9423, 0.9936, 0.9867], 4)


def test_breakpoint(cav):
    fit = cav(breakpoints=[5]).mle()
    assert fit.loglik == approx(-1959.9980, abs=5e-5)
    assert rows(fit, "rate")[0] == printed(0.10416, 5)
    assert rows(fit, "hazard_ratio", ["1->2, from 5"]) == printed([2.198], 3)


def test_two_or_three(cav, public):
    data = public("cav")
    data.loc[(data["PTNUM"] % 3 == 0) & data["state"].isin([2, 3]), "state"] = 23
    fit = cav(data, state_sets={23: [2, 3]}).mle()
    assert fit.loglik == approx(-1905.2018, abs=5e-5)
    assert rows(fit, "rate") == printed([0.12702, 0.04250, 0.21946, 0.37521, 0.03350, 0.16599, 0.31850], 5)


def test_misclassification(cav):
    forward, misread = ["1->2", "1->4", "2->3", "2->4", "3->4"], ["1->2", "2->1", "2->3", "3->2"]
    fit = cav(transitions=forward, misclassification=misread).mle()
    assert fit.loglik == approx(-1966.8690, abs=5e-5)
    assert rows(fit, "rate", forward) == printed([0.08963, 0.04136, 0.25869, 0.03326, 0.30763], 5)
    assert rows(fit, "misclassification", misread) == printed([0.0269, 0.1749, 0.0632, 0.1151], 4)


def test_the_panel_repeated_100_times(cav, public):
    data = public("cav")
    once = cav().mle()
    many = cav(pd.concat([data.assign(PTNUM=data["PTNUM"] + 10**6 * copy) for copy in range(100)])).mle()
    assert many.loglik == approx(100 * once.loglik, rel=1e-12)
    assert rows(many, "rate") == approx(rows(once, "rate"), rel=1e-5)
    assert rows(many, "rate", column="se") == approx(rows(once, "rate", column="se") / 10, rel=1e-4)


@pytest.mark.parametrize("covariates", [None, ["dage"]])
def test_the_default_posterior_converges(cav, covariates):
    model = cav(covariates=covariates)
    posterior, mle = model.sample(seed=1, progress=False), model.mle().wald()
    summary = posterior.summary()
    assert "not_converged" not in {note.kind for note in posterior.notes}
    assert summary["r_hat"].max() < 1.01 and summary["ess_bulk"].min() > 400
    assert ((summary["lower"] < mle["estimate"]) & (mle["estimate"] < summary["upper"])).all()


@pytest.fixture
def longini():
    return bh.StagedMarkov(None, transitions=list(LONGINI), published=LONGINI, unit="months").mle()


def test_longinis_incubation_period(longini):
    table = longini.table("passage", start=1, end=4)
    assert table.loc["mean[1]", "estimate"] == approx(117.7, abs=0.05)
    assert table.loc["median[1]", "estimate"] == approx(98.98, abs=0.005)
    assert longini.curve("cdf", at=60, end=4)["estimate"].item() == approx(0.2655, abs=5e-5)
    errors = [error / rate**2 for rate, error in list(LONGINI.values())[:3]]
    assert table.loc["mean[1]", "se"] == approx(np.linalg.norm(errors), rel=1e-6)


def test_longinis_table_three(longini):
    table = longini.table("passage", at=60)
    estimate = table["estimate"]
    assert [estimate[f"mean[{stage}]"] for stage in "1234"] == approx([141.3, 139.1, 86.5, 23.6], abs=0.05)
    assert [estimate[f"median[{stage}]"] for stage in "1234"] == approx([123.64, 121.44, 69.28, 16.35], abs=0.005)
    five_years = [estimate[f"survival[{stage}, at 60]"] for stage in "1234"]
    assert five_years == approx([0.8545, 0.8434, 0.5692, 0.0786], abs=5e-5)
    assert ((table["lower"] < estimate) & (estimate < table["upper"])).all()


def test_the_bundled_cohort_is_simulated_at_longinis_rates(stages):
    model = stages()
    fit = model.mle()
    assert "simulated" in repr(model) and "simulated" in repr(fit) and fit.table("transitions").attrs["simulated"]
    assert model.data.groupby("subject", observed=True).ngroups == 603
    for move, (rate, _) in LONGINI.items():
        row = fit.summary(prob=0.99).loc[f"rate[{move}]"]
        assert row["lower"] < rate < row["upper"]


def test_longinis_two_cohort_design(stages):
    """With its own later rates, each cohort gives what it would give alone."""
    data, later = bh.datasets.load("hiv_stages"), [(2, 3), (3, 4), (4, 5)]
    joint = stages(covariates=dict.fromkeys(later, ("cohort",))).mle()
    transfusion = stages(data[data["cohort"] == "transfusion"]).mle()
    city = stages(data[data["cohort"] != "transfusion"], transitions=later).mle()
    assert rows(joint, "rate", ["1->2"]) == approx(rows(transfusion, "rate", ["1->2"]), rel=1e-5)
    assert rows(joint, "rate", list(LONGINI)[1:]) == approx(rows(city, "rate", list(LONGINI)[1:]), rel=1e-5)

    shared = stages(covariates=dict.fromkeys(later[1:], ("cohort",))).mle()
    test = joint.tests().loc["cohort on 2->3"]
    assert test["df"] == 1
    assert test["likelihood_ratio"] == approx(2 * (joint.loglik - shared.loglik), abs=1e-5)
