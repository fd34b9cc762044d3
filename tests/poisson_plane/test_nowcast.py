import numpy as np
import pandas as pd
import pytest

import bayeshiv as bh

DAYS = pd.date_range("2024-02-01", "2024-03-11")
SHARES = np.array([0.1, 0.25, 0.3, 0.15, 0.1, 0.06, 0.04])


def simulated_counts(seed, overdispersion=0.0):
    rng = np.random.default_rng(seed)
    means = np.outer(60 * np.exp(np.cumsum(rng.normal(0, 0.1, len(DAYS)))), SHARES)
    counts = rng.poisson(
        means * (rng.gamma(overdispersion**-2, overdispersion**2, means.shape) if overdispersion else 1)
    )
    day, delay = np.indices(counts.shape).reshape(2, -1)
    table = pd.DataFrame({"onset": DAYS[day], "reported": DAYS[day] + pd.to_timedelta(delay, "D"), "n": counts.ravel()})
    return table[table["reported"] <= DAYS[-1]], counts.sum(axis=1)


def nowcast(table, **arguments):
    design = {"event": "reported", "weight": "n", "observed_until": "2024-03-11", "unit": "days", "max_delay": 6}
    return bh.PoissonPlane(table, "onset", **(design | {"family": "free", "intensity": "random_walk"} | arguments))


@pytest.fixture(scope="module")
def overdispersed():
    table, final = simulated_counts(0, 0.1**0.5)
    model = nowcast(table, counts="negative_binomial")
    return table, final, {"posterior": model.sample(seed=1, progress=False), "mle": model.mle(), "npmle": model.npmle()}


@pytest.mark.parametrize("kind", ["posterior", "mle", "npmle"])
def test_a_nowcast_is_by_date_and_never_below_what_is_reported(overdispersed, kind):
    table, final, fits = overdispersed
    so_far = table.groupby("onset")["n"].sum().to_numpy()
    curve = fits[kind].curve("origins", prob=0.999)
    assert curve["at"].tolist() == DAYS.tolist()
    assert (curve["lower"] >= so_far).all()
    np.testing.assert_allclose(curve[["lower", "estimate", "upper"]][:-6], np.tile(so_far[:-6, None], 3))
    assert kind == "npmle" or ((curve["lower"] <= final) & (final <= curve["upper"])).all()
    assert fits[kind].curve("origins", at="2024-03-10")["estimate"].item() == curve["estimate"].iloc[-2]
    total = fits[kind].curve("cumulative_origins")
    assert total["at"].iloc[-1] == DAYS[-1] and (total["lower"] >= so_far.cumsum()).all()


def test_overdispersion_is_found_and_the_default_converges(overdispersed):
    *_, fits = overdispersed
    for kind in ("posterior", "mle"):
        lower, upper = fits[kind].summary(0.999).loc["overdispersion", ["lower", "upper"]]
        assert 0 < lower < 0.1**0.5 < upper
    assert "not_converged" not in {note.kind for note in fits["posterior"].notes}
    assert bh.compare(fits["posterior"], fits["mle"]).at["mean", "verdict"] == "agree"


@pytest.mark.parametrize("kind", ["mle", "npmle"])
def test_prediction_intervals_cover_the_final_counts(kind):
    hits = []
    for seed in range(40):
        table, final = simulated_counts(seed)
        curve = getattr(nowcast(table), kind)().curve("origins", at=DAYS[-3:], prob=0.8)
        hits += list((curve["lower"] <= final[-3:]) & (final[-3:] <= curve["upper"]))
    # Three standard errors of 120 checks; whole numbers make the intervals a little wide.
    assert 0.69 < np.mean(hits) < 0.95


def test_a_line_list_equals_its_table_of_counts_in_any_unit():
    table, _ = simulated_counts(1)
    lines = table.loc[table.index.repeat(table["n"])].drop(columns="n").astype(str)
    by_line = nowcast(lines, weight=None, unit="weeks", max_delay=6 / 7).npmle().curve("origins")
    pd.testing.assert_frame_equal(by_line, nowcast(table).npmle().curve("origins"), check_flags=False)


def test_weeks_end_with_the_last_day_and_months_follow_the_calendar():
    table, _ = simulated_counts(1)
    weekly = nowcast(table, step=7, max_delay=14).npmle().curve("origins")
    assert weekly["at"].iloc[-1] == pd.Timestamp("2024-03-05")
    months = pd.period_range("2023-01", "2023-12", freq="M")
    rows = pd.DataFrame(
        [(m, m + d, 9 - 3 * d) for m in months for d in range(3) if m + d <= months[-1]],
        columns=["onset", "reported", "n"],
    )
    monthly = nowcast(rows, observed_until="2023-12-31", unit="months", max_delay=2).mle().curve("origins")
    assert monthly["at"].tolist() == months.to_timestamp().tolist()
    np.testing.assert_allclose(monthly["estimate"], 18, rtol=1e-5)


def test_an_empty_last_day_is_not_a_confident_zero():
    table, _ = simulated_counts(2)
    model = nowcast(table[table["onset"] < DAYS[-1]])
    for fit in (model.mle(), model.npmle()):
        assert fit.curve("origins")["upper"].iloc[-1] > 10


def test_an_infinite_estimate_is_reported_as_such():
    rows = pd.DataFrame({"origin": [3, 0], "delay": [1, 3]})
    with pytest.warns(bh.NoteWarning, match="risk set is degenerate"):
        fit = bh.PoissonPlane(rows, "origin", "delay", observed_until=4).npmle(step=1)
    assert fit.summary().at["total_origins", "estimate"] == np.inf
    for name in ("cdf", "hazard", "origins", "cumulative_origins"):
        assert not fit.curve(name).isna().any().any()
    assert np.isfinite(fit.loglik)


def test_poisson_intervals_on_overdispersed_counts_get_a_note():
    with pytest.warns(bh.NoteWarning, match="vary more than Poisson"):
        nowcast(simulated_counts(0, 0.4)[0]).mle()
    model = nowcast(simulated_counts(0)[0])
    assert not model.mle().notes and "its event came by 2024-03-11" in repr(model)
