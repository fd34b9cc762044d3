"""Line lists, counts and triangles, by day, week and month."""

import numpy as np
import pandas as pd
import pytest

import bayeshiv as bh
from tests.simulated_outbreaks import START, steady_outbreak

COUNTS = steady_outbreak(0, days=42, rate=10)
COLUMNS = {"origin": "onset", "event": "reported", "weight": "cases"}
NOW = "2024-04-07"  # the Sunday that ends the fifth week


def history(model):
    return model.study.first.triangle.history


def nowcast(table=COUNTS, **changes):
    return bh.Nowcast(table, **COLUMNS | {"now": NOW, "max_delay": 20} | changes)


def wide():
    known = COUNTS.assign(delay=(COUNTS["reported"] - COUNTS["onset"]).dt.days).query("reported <= @NOW")
    table = known.pivot_table("cases", "onset", "delay", "sum").reindex(pd.date_range(START, NOW), columns=range(21))
    return table.fillna(0).where(np.add.outer(np.arange(35), np.arange(21)) < 35).rename_axis("onset")


def test_every_form_gives_the_same_triangle(tmp_path):
    lines = COUNTS.loc[COUNTS.index.repeat(COUNTS["cases"])]
    delays = COUNTS.assign(span=COUNTS["reported"] - COUNTS["onset"]).assign(days=lambda table: table["span"].dt.days)
    numbered = COUNTS.assign(**{name: (COUNTS[name] - START).dt.days for name in ("onset", "reported")})
    wide().add_prefix("d").to_csv(tmp_path / "wide.csv")
    for model in (
        nowcast(),
        nowcast(lines, weight=None),
        nowcast(delays, event=None, delay="days"),
        nowcast(delays, event=None, delay="span"),
        nowcast(unit="years"),
        nowcast(numbered, now=34),
        bh.Nowcast.from_triangle(wide(), origin="onset"),
        bh.Nowcast.from_triangle(tmp_path / "wide.csv", origin="onset"),
        bh.Nowcast.from_triangle(wide().cumsum(axis=1), origin="onset", cumulative=True),
    ):
        np.testing.assert_array_equal(history(model), wide().fillna(0))
        np.testing.assert_array_equal(history(model.remade()), history(model))
    assert nowcast().study.first.triangle.weekday[55] == 6


def test_weeks_are_found_from_the_dates_or_end_with_now():
    weeks = {name: COUNTS[name].dt.to_period("W").dt.start_time for name in ("onset", "reported")}
    named = COUNTS.assign(**weeks).assign(weeks=lambda table: (table["reported"] - table["onset"]).dt.days // 7)
    expected = named.query("reported <= @NOW").pivot_table("cases", "onset", "weeks", "sum")
    for model in (
        nowcast(step=7, max_delay=3),
        nowcast(step="week", max_delay=3),
        nowcast(named, max_delay=3),
        nowcast(named, max_delay=3, now="2024-04-01"),
        nowcast(named, max_delay=3, now="2024-04-01", event=None, delay="weeks"),
        nowcast(named.assign(days=7 * named["weeks"]), max_delay=3, event=None, delay="days", unit="days"),
        nowcast(COUNTS.assign(onset=weeks["onset"]), max_delay=3),
    ):
        np.testing.assert_array_equal(history(model), expected.reindex(columns=range(4)).fillna(0))
        assert list(model.npmle().curve("origins")["at"]) == list(expected.index)
    with pytest.warns(bh.NoteWarning, match="which `now` cuts short"):
        short = nowcast(COUNTS.assign(onset=weeks["onset"]), max_delay=3, now="2024-04-10")
    np.testing.assert_array_equal(history(short), history(model))
    with pytest.raises(bh.DataError, match="`delay` would be read in weeks"):
        nowcast(named.assign(days=7 * named["weeks"]), event=None, delay="days")


def test_months_follow_the_calendar():
    table = pd.DataFrame({"onset": ["2023-01", "2023-01", "2023-02", "2023-03"], "cases": [5, 2, 6, 3]})
    table["reported"], table["months"] = ["2023-01", "2023-03", "2023-03", "2023-03"], [0, 2, 1, 0]
    days = table.assign(onset=table["onset"] + ["-31", "-02", "-28", "-09"], reported=table["reported"] + "-31")
    for model in (
        nowcast(table, now=None, max_delay=2),
        nowcast(table, now="2023-03", max_delay=2, event=None, delay="months"),
        nowcast(days, now="2023-03-31", max_delay=2, step="month"),
    ):
        assert history(model).tolist() == [[5, 0, 2], [0, 6, 0], [3, 0, 0]]


def test_the_default_longest_delay_and_running_totals_get_notes():
    with pytest.warns(bh.NoteWarning) as caught:
        model = nowcast(max_delay=None)
    assert "No `max_delay` was given" in str(caught[0].message) and 7 <= model.study.arguments["max_delay"] <= 12
    with pytest.warns(bh.NoteWarning, match="running totals"):
        bh.Nowcast.from_triangle(wide().cumsum(axis=1), origin="onset")


@pytest.mark.parametrize(
    "table, changes, message",
    [
        (COUNTS, {"delay": "cases"}, "Give one of `event` and `delay`"),
        (COUNTS, {"weight": ["a", "b"]}, "from_triangle"),
        (COUNTS, {"now": "2020-01-01"}, "No case was reported by `now`"),
        (COUNTS, {"max_delay": 0}, "`max_delay` must be at least 1"),
        (COUNTS, {"max_delay": 500}, "Give a longer `step`"),
        (COUNTS, {"history": 5}, "`history` must be at least 22"),
        (COUNTS, {"step": 1.5}, "whole number of days"),
        (COUNTS, {"step": "fortnight"}, "step"),
        (COUNTS, {"holidays": "2024-04-01"}, "list of dates"),
        (COUNTS, {"origin": "reported", "event": "onset"}, "the report comes before its origin"),
        (COUNTS.assign(cases=COUNTS["cases"] / 2), {}, "whole number"),
        (COUNTS.assign(cases=COUNTS["cases"].mask(COUNTS.index == 3)), {}, "row 3.*the count is missing"),
        (COUNTS.assign(cases=COUNTS["cases"].mask(COUNTS.index == 3, -99)), {}, "origin in 2024-03-04 are withdrawn"),
    ],
)
def test_bad_input_names_its_cause(table, changes, message):
    with pytest.raises(bh.DataError, match=message):
        nowcast(table, **changes)


@pytest.mark.parametrize("options", [{"at": ["2024-04-08"]}, {"at": ["2024-03-05"], "width": 7}, {"width": 99}])
def test_a_curve_outside_the_series_is_refused(options):
    with pytest.raises(bh.DataError, match=r"`at` must lie in|only 35 periods"):
        nowcast().npmle().curve("origins", **options)


def test_an_empty_cell_of_a_wide_triangle_is_named_as_the_user_sees_it():
    wide = pd.DataFrame({"week": [1, 2, 3, 4], "d0": [5, 6, 7, 8], "d1": [2, None, 3, None]})
    with pytest.raises(bh.DataError, match=r"2(.0)? under d1.*count is missing"):
        bh.Nowcast.from_triangle(wide, origin="week")
