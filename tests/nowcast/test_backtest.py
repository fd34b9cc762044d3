"""Backtests: their scores, and that no later row reaches a fit."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

import bayeshiv as bh
from bayeshiv.cli import main
from bayeshiv.results.backtest import QUANTILES, SHARES, weighted_interval_score
from tests.examples import small_model, study
from tests.simulated_outbreaks import steady_outbreak

TABLE, NOW = steady_outbreak(0, days=40, rate=20).assign(area="a"), "2024-03-29"


def nowcast(table=TABLE, **changes):
    return bh.Nowcast(table, origin="onset", event="reported", weight="cases", max_delay=6, history=20, **changes)


def test_the_score_is_the_weighted_sum_of_interval_scores():
    """Equation 1 of Bracher et al. (2021)."""
    rng = np.random.default_rng(0)
    quantiles, truth = np.sort(rng.normal(size=(50, 7))), rng.normal(size=50)
    total = np.abs(truth - quantiles[:, 3]) / 2
    for place in range(3):
        alpha, lower, upper = 2 * SHARES[place], quantiles[:, place], quantiles[:, 6 - place]
        total += alpha / 2 * (upper - lower + 2 / alpha * (np.maximum(lower - truth, 0) + np.maximum(truth - upper, 0)))
    np.testing.assert_allclose(weighted_interval_score(quantiles, truth), total / 3.5)


def test_no_later_row_reaches_a_fit():
    """Later rows are multiplied, and others added: with an earlier origin, a negative count and a new group."""
    later = TABLE["reported"] > NOW
    more = {"onset": ["2024-03-01", "2024-03-28", "2024-03-28"], "reported": "2024-03-30", "cases": [9, -1, 50]}
    more = pd.DataFrame(more | {"area": ["a", "a", "b"]}).astype({"onset": "M8[us]", "reported": "M8[us]"})
    changed = pd.concat([TABLE.assign(cases=TABLE["cases"] * np.where(later, 7, 1)), more], ignore_index=True)
    strata = [nowcast(table, now=NOW, by="area").study.strata for table in (TABLE[~later], TABLE, changed)]
    assert pickle.dumps(dict(strata[0])) == pickle.dumps(dict(strata[1])) == pickle.dumps(dict(strata[2]))

    first, second = (bh.backtest(nowcast(table, by="area"), [NOW], width=2).predictions for table in (TABLE, changed))
    pd.testing.assert_frame_equal(first[QUANTILES], second[QUANTILES])
    assert (second["truth"] > first["truth"]).any()
    alone = nowcast(TABLE[~later]).mle().curve("origins", width=2)
    assert first["q0.5"][:6].tolist() == alone["estimate"][::-1][:6].tolist()
    timely = TABLE[(TABLE["reported"] - TABLE["onset"]).dt.days <= 6]
    assert first["truth"][0] == timely.query("'2024-03-28' <= onset <= @NOW")["cases"].sum()


def test_an_executor_gives_the_same_scores_and_plots():
    model, dates = nowcast(), [NOW, "2024-04-03"]
    result = bh.backtest(model, dates, horizons=[0, 2])
    with ThreadPoolExecutor(2) as executor:
        pd.testing.assert_frame_equal(
            bh.backtest(model, dates, horizons=[0, 2], executor=executor).predictions, result.predictions
        )
    summary = result.summary()
    assert list(summary.index) == [(name, back) for name in ("Empirical Bayes", "Chain ladder") for back in (0, 2)]
    own = result.predictions.query("method == 'Chain ladder' and horizon == 2")
    assert summary.loc[("Chain ladder", 2), "bias"] == (own["q0.5"] - own["truth"]).mean()
    assert own["at"].tolist() == [pd.Timestamp("2024-03-27"), pd.Timestamp("2024-04-01")]
    for name in ("predictions", "wis", "coverage", "bias"):
        assert "simulated" in result.plot(name).get_title("left")


def test_a_seed_repeats_the_posteriors_and_unknown_truths_are_not_scored():
    model, options = small_model("Nowcast"), {"estimator": "posterior", "draws": 50, "chains": 1, "horizons": [0, 2]}
    both, one = (bh.backtest(model, at, 1, **options) for at in ([5, 7], [5]))
    pd.testing.assert_frame_equal(both.predictions.query("date == 5"), one.predictions)
    assert both.predictions.query("date == 7")["horizon"].unique().tolist() == [2] and "25%" in str(both.notes[0])


@pytest.mark.parametrize("name, column, at", [("BackCalculation", "cases", 6), ("CD4BackCalculation", "hiv", None)])
def test_a_back_calculation_forecasts_from_earlier_counts_alone(name, column, at):
    table, arguments = study(name)
    start, count = arguments.get("start", "year"), arguments.get("count", column)
    at = at or table[start].iloc[-2]
    changed = table.assign(**{count: table[count] * np.where(table[start] >= at, 3, 1)})
    first, second = (bh.backtest(small_model(name, own), [at]).predictions for own in (table, changed))
    pd.testing.assert_frame_equal(first[QUANTILES], second[QUANTILES])
    assert first["truth"].tolist() == 2 * table[count][-2:].tolist() and first["horizon"].tolist() == [1, 2, 1, 2]
    assert first["coverage_95"][:2].all() and first["method"].iloc[-1] == "Last count"


@pytest.mark.parametrize(
    "name, options, message",
    [
        ("DoublyCensored", {}, "not a DoublyCensored"),
        ("Nowcast", {"at": [8], "horizons": [0]}, "final count of none"),
        ("Nowcast", {"horizons": 3}, "must list"),
        ("Nowcast", {"draws": 100}, 'for estimator="posterior"'),
        ("Nowcast", {}, "too short for a backtest"),
        ("BackCalculation", {"at": [0]}, "leaves no period"),
        ("BackCalculation", {"width": 2}, "single periods"),
    ],
)
def test_a_wrong_call_names_its_cause(name, options, message):
    with pytest.raises(bh.DataError, match=message):
        bh.backtest(small_model(name), **options)


def test_the_command_writes_tables_and_a_page(tmp_path, capsys):
    assert main(["example", "simulated_outbreak", "--out", str(tmp_path)]) == 0
    spec, out = str(tmp_path / "simulated_outbreak.toml"), tmp_path / "out"
    assert main(["backtest", spec, "--at", "2024-03-20", "2024-04-02", "--out", str(out)]) == 0
    assert "Backtest on 2 dates of simulated data" in capsys.readouterr().out
    assert len(pd.read_csv(out / "backtest.csv")) == 14 and len(pd.read_csv(out / "backtest_predictions.csv")) == 28
    assert "These data are simulated" in (out / "backtest.html").read_text(encoding="utf-8")
    assert main(["backtest", spec, "--at", "soon", "--out", str(out)]) == 2
