"""The options with the sampler, pooling, group effects, a spec, the report and saving."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import special, stats

import bayeshiv as bh
from bayeshiv.cli import main
from tests.staged_markov.plain import design
from tests.staged_markov.test_options import ILLNESS

RATES = {"rate[1->2]": 0.4, "rate[1->3]": 0.1, "rate[2->3]": 0.4}
CASES = {
    "marker": (
        {"marker": "y", "marker_order": "falling", "start_probabilities": "estimated"},
        {"marker_mean[1]": 600, "marker_mean[2]": 300, "marker_sd[1]": 150, "marker_sd[2]": 80}
        | {"start_probability[1]": 0.7},
    ),
    "phases": ({"phases": {1: 2}}, {"late_share[1->2]": 0.3, "late_share[1->3]": 0.5, "late_pace[1]": 0.15}),
    "misreading": (
        {"misclassification": ["1->2"], "misclassification_covariates": ["x"]},
        {"misclassification[1->2]": 0.1, "misclassification_odds_ratio[1->2, x]": 2},
    ),
    "shapes": (
        {"exact_entry": [2, 3], "clock": "weibull_by_transition"},
        {"shape[1->2]": 1.5, "shape[1->3]": 0.8, "shape[2->3]": 1.2},
    ),
}


def simulated(case, subjects=400):
    arguments, truth = ILLNESS | CASES[case][0], RATES | CASES[case][1]
    frame = design(np.random.default_rng(2), subjects, 8, state=np.nan if case == "marker" else 1)
    data = bh.StagedMarkov(frame, **arguments).simulate(truth, seed=2)
    return data.assign(clinic=[f"c{subject % 4}" for subject in data["subject"]]), arguments, pd.Series(truth)


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_the_posterior_holds_the_truth_and_survives_saving(case, tmp_path):
    data, arguments, truth = simulated(case)
    fit = bh.StagedMarkov(data, **arguments).sample(seed=1)
    table = fit.summary(prob=0.999).loc[truth.index]
    assert ((table["lower"] < truth) & (truth < table["upper"])).all()
    assert {note.kind for note in fit.notes} <= {"prior_driven"}
    fit.save(tmp_path / "fit.nc")
    assert bh.load(tmp_path / "fit.nc").table("subjects", subject=5).equals(fit.table("subjects", subject=5))


@pytest.mark.slow
@pytest.mark.parametrize("sharing", [{"by": "clinic", "pool": True}, {"group_effects": "clinic"}], ids=str)
@pytest.mark.parametrize("case", ["marker", "phases"])
def test_groups_share_the_options(case, sharing):
    data, arguments, truth = simulated(case, 160)
    fit = bh.StagedMarkov(data, **arguments, **sharing).sample(seed=1, chains=2, draws=200)
    row = fit.summary(prob=0.999).loc["rate[c1, 2->3]" if "by" in sharing else "rate[2->3]"]
    assert row["lower"] < truth["rate[2->3]"] < row["upper"]
    chances = fit.table("subjects", subject=5).filter(like="probability")
    assert fit.curve("occupancy", subject=5, at=0)["estimate"].tolist() == approx(chances.iloc[-1].tolist(), abs=0.05)


@pytest.mark.parametrize("case", ["marker", "phases"])
def test_a_groups_effect_is_integrated_out(case):
    """Under constant rates an effect multiplies them all, so the plain model gives the integrand."""
    data, arguments, truth = simulated(case, 40)
    effects, expected = np.linspace(-2, 2, 81), 0.0
    for _, rows in data.groupby("clinic"):
        own = bh.StagedMarkov(rows, **arguments)
        logs = [own.loglik(dict(truth) | {name: rate * np.exp(at) for name, rate in RATES.items()}) for at in effects]
        expected += special.logsumexp(logs + stats.norm.logpdf(effects, 0, 0.4), b=0.05)
    mixed = bh.StagedMarkov(data, **arguments, group_effects="clinic")
    assert mixed.loglik(dict(truth) | {"group_sd": 0.4}) == approx(expected, abs=1e-3)


@pytest.mark.slow
def test_a_spec_takes_them_and_the_report_tells_of_them(tmp_path):
    simulated("marker", 150)[0].to_csv(tmp_path / "visits.csv", index=False)
    (tmp_path / "spec.toml").write_text(
        'model = "StagedMarkov"\ndata = "visits.csv"\n[arguments]\n'
        'transitions = ["1->2", "1->3", "2->3"]\nexact_entry = [3]\nmarker = "y"\nstart_probabilities = "estimated"\n'
        'phases = { 1 = 2 }\nfixed = { "late_pace[1]" = 1, "late_share[1->2]" = 1, "late_share[1->3]" = 0.5 }\n'
    )
    assert main(["run", str(tmp_path / "spec.toml"), "--no-posterior", "--out", str(tmp_path / "out")]) == 0
    page = next((tmp_path / "out").glob("*.html")).read_text()
    for words in ("The states behind y", "One subject", "hidden phases", "start_probability[2]", "stay_cv[1]"):
        assert words in page
