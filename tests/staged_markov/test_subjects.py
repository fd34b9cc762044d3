"""Each subject's states, likeliest path and future."""

import numpy as np
import pytest
from pytest import approx

import bayeshiv as bh
from tests.staged_markov.test_options import FORWARD


def test_msms_likeliest_path(cav):
    model = cav(**FORWARD)
    values = {"rate": [0.148, 0.0171, 0.202, 0.081, 0.126], "misclassification": 0.1}
    assert -2 * model.loglik(values) == approx(4165.8471, abs=5e-5)
    histories, own = model.study.first.alone(100103).histories(), model.study.read_values(values)[None]
    assert (histories.path(own) + 1).tolist() == [1, 1, 2, 3, 3, 3, 3, 4]
    # msm's figure is that for a death which is only seen at its row, although its likelihood takes the time as exact.
    seen_dead = model.remade(exact_entry=[]).study.first.alone(100103).histories()
    assert seen_dead.chances(own)[4, 2] == approx(0.585799, abs=5e-7)
    assert histories.chances(own)[4, 2] == approx(0.585799, abs=2e-4)


@pytest.fixture(scope="module")
def shuffled(stages):
    data = bh.datasets.load("hiv_stages").sample(frac=1, random_state=0)
    return data, stages(data).mle()


def test_the_table_has_the_users_rows(shuffled):
    data, fit = shuffled
    table = fit.table("subjects")
    assert table[["subject", "time"]].to_numpy().tolist() == data[["subject", "time"]].to_numpy().tolist()
    chances, known = table.filter(like="probability"), table["recorded"] != "23"
    assert chances.sum(axis=1).to_numpy() == approx(1) and table.attrs["simulated"]
    assert (table["likeliest"] == table["recorded"])[known].all() and (chances.max(axis=1)[known] == 1).all()
    assert table.loc[~known, "likeliest"].isin(["2", "3"]).all() and chances.max(axis=1).min() < 0.6
    one = table["subject"].iloc[0]
    assert fit.table("subjects", subject=one).equals(table[table["subject"] == one])


def test_a_future_is_the_mixture_of_those_from_each_state(shuffled):
    _, fit = shuffled
    last = fit.table("subjects").sort_values("time").groupby("subject").last()
    subject = (last["probability[2]"] - 0.5).abs().idxmin()
    chances = last.loc[subject, ["probability[2]", "probability[3]"]].to_numpy(float)

    def mixed(name):
        return chances @ [fit.curve(name, at=24, start=state)["estimate"].item() for state in (2, 3)]

    for name, expected in [("cdf", mixed("cdf")), ("hazard", mixed("density") / mixed("survival"))]:
        (row,) = fit.curve(name, at=24, subject=subject).itertuples()
        assert row.lower < row.estimate == approx(expected) and row.estimate < row.upper
    dead = last.index[last["recorded"] == "5"][0]
    assert fit.curve("cdf", at=[0, 5], subject=dead)[["estimate", "lower", "upper"]].eq(1).all(axis=None)
    assert f"Subject {subject}" in fit.plot("subject", subject=subject, at=[0, 24]).get_title("left")


def test_a_future_has_the_subjects_level_and_latest_covariates(cohort):
    arguments = {"transitions": [(1, 2)], "covariates": ["age"], "by": "sex", "breakpoints": [2]}
    data = cohort({"rate": 0.1, "hazard_ratio[1->2, age]": 1.05, "hazard_ratio[1->2, from 2]": 2}, **arguments)
    last = data[data["state"] == 1].groupby("subject").last().query("time > 4").iloc[0]
    data = data[(data["subject"] != last.name) | (data["state"] == 1)]
    fit = bh.StagedMarkov(data, **arguments).mle()
    for given, age in [({}, last["age"]), ({"covariates": {"age": 70}}, 70)]:
        own = fit.curve("survival", at=2, subject=str(last.name), **given)
        usual = fit.curve("survival", at=2, since=last["time"], covariates={"age": age}).set_index("sex")
        assert own["sex"].tolist() == [last["sex"]]
        assert own["estimate"].item() == approx(usual.at[last["sex"], "estimate"])


@pytest.mark.parametrize("death", ["constant", "weibull"])
def test_a_future_with_other_deaths(table, death):
    data = table([(0, 1), (3, 1), (5, 12)], [(0, 1), (2, 2), (6, 3)], [(0, 1), (4, 4)])
    model = bh.CompetingMortality(data, death=death, state_sets={12: [1, 2]})
    likelihood, at = model.study.first, np.array([1.0, 4.0])
    values = {item.name: np.full(item.size, 0.2) for item in likelihood.parameters} | {"shape": np.array([1.3])}
    occupancy = [likelihood.curve("occupancy", start=state, since=5)(values, at) for state in (1, 2)]
    now = likelihood.curve("occupancy", since=3)(values, np.array([2.0]))[:2, 0]
    expected = np.tensordot(now / now.sum(), occupancy, 1)
    assert likelihood.curve("occupancy", subject=1)(values, at) == approx(expected)
    assert likelihood.curve("cumulative_incidence", subject=1)(values, at) == approx(expected[2:])
    density = likelihood.curve("density", subject=1)(values, at)
    assert likelihood.curve("cause_specific_hazard", subject=1)(values, at) == approx(
        density / expected[:2].sum(axis=0)
    )
    assert not likelihood.curve("cdf", subject=3)(values, at).any()


def test_what_has_no_answer_is_refused(table):
    data = table([(0, 1), (1, 2)], [(0, 1), (2, 1)], [(0, 1)])
    model = bh.StagedMarkov(data, transitions=[(1, 2)])
    fit, paper = model.mle(), bh.CompetingMortality(None).mle()
    for call, cause in [
        (lambda: fit.curve("cdf", subject=9), "Unknown subject 9"),
        (lambda: fit.table("subjects", subject="x"), "Unknown subject 'x'"),
        (lambda: fit.plot("subject", subject=3), "left out"),
        (lambda: fit.plot("subject"), "Give `subject`"),
        (lambda: fit.curve("cdf", subject=2, start=1), "takes no `start`"),
        (lambda: fit.curve("cdf", subject=2, end=1), "no passage"),
        (lambda: model.npmle().table("subjects"), "needs fitted rates"),
        (lambda: paper.table("subjects"), "no data"),
        (lambda: paper.curve("cdf", subject=1), "no data"),
    ]:
        with pytest.raises(bh.DataError, match=cause):
            call()
