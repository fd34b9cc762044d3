"""One mistyped value is named by its row, and clean data are left in peace. All data are simulated."""

import datetime as dt

import numpy as np
import pandas as pd
import pytest

import bayeshiv as bh
from bayeshiv.files import Table
from bayeshiv.files.strays import strays
from tests.files.reading import from_text, read

DATES = list(pd.date_range("2021-02-01", periods=40).strftime("%Y-%m-%d"))
AGES = list(range(20, 60))


@pytest.mark.parametrize(
    ("cells", "how", "note"),
    [
        (["2901-02-01", *DATES], "window", "row 0 ('2901-02-01')"),
        (["2012-02-01", *DATES], "window", "row 0 ('2012-02-01')"),
        (["1900-01-01"] * 6 + DATES, "window", "may be a code"),
        (["1970-01-01"] * 6 + DATES, "window", "may be a code"),
        ([1900.0] * 6 + list(np.arange(1950.5, 2020)), "window", "may be a code"),
        ([198.5, *np.arange(1984.5, 1996)], "window", "row 0 (198.5)"),
        ([*AGES, 397], "numbers", "row 40 (397)"),
        ([999] * 6 + AGES, "numbers", "may be a code"),
        ([-9] * 6 + AGES, "numbers", "may be a code"),
        ([1, 2, 1, 3, 1, 10**12], "weights", "row 5 (1000000000000): this row outweighs"),
        (["1", "1", "01", "2"], "labels", "row 2 ('01'): read as different from '1'"),
        (["Masaka"] * 5 + ["Masaak"], "labels", "row 5 ('Masaak'): read as different from 'Masaka'"),
    ],
)
def test_a_slip_is_named(cells, how, note):
    assert note in read(cells, how)[1]


def test_times_far_apart_within_a_row_are_named():
    onset = np.linspace(0, 1000, 50)
    frame = pd.DataFrame({"onset": onset, "report": onset + np.r_[365, np.linspace(1, 8, 49)]})
    table = Table(frame, ["onset", "report"])
    table.times("onset"), table.times("report"), table.finish()
    assert "row 0 (0, 365): these times are much further apart" in str(table.notes[0])


@pytest.mark.parametrize("size", [10, 50, 500])
def test_clean_skewed_samples_are_seldom_doubted(size):
    rng = np.random.default_rng(0)
    shape = (200, size)
    for samples in (rng.normal(size=shape), rng.exponential(size=shape), rng.lognormal(size=shape)):
        assert np.mean([strays(sample).any() for sample in samples]) <= 0.05


def test_a_shared_early_bound_is_no_code():
    assert not read(["2020-06-01"] * 10 + DATES)[1]


def test_a_level_with_no_weight_is_named():
    table = Table(pd.DataFrame({"g": ["x", "y", "x"], "w": [1, 0, 2]}), ["g", "w"])
    assert list(table.strata("g", table.weights("w") > 0)) == ["x"]
    table.finish()
    assert "row 1: every weight is 0 for 'y'" in str(table.notes[0])


def test_a_group_of_one_row_is_traced_to_its_spelling():
    frame = pd.DataFrame({"start": 0.0, "end": np.arange(1.0, 9), "age": AGES[:8], "site": ["Rakai."] + ["Rakai"] * 7})
    with pytest.raises(bh.DataError, match=r"'Rakai\.' has one row.*\(row 0\) looks like 'Rakai'"):
        bh.DoublyCensored(frame, origin="start", event="end", by="site", covariates=["age"])


@pytest.mark.parametrize(
    ("text", "how", "cause"),
    [
        ("a\n13/02/2020\n26/11/1998\n12/25/2001\n14/01/2000\n30/01/2000\n", "window", r"^t.csv: Column 'a', row 4 "),
        ("a\n2020-01-01\n9999-12-31\n", "window", "row 3 .* a code, not a date"),
        ("a\n<5\n12\n", "counts", "row 2 .* suppressed count"),
        ("a\nx\n#REF!\n", "labels", "row 3 .* a spreadsheet's error"),
        ("a\tb\n480.125\tx\n481.375\ty\n", "numbers", "Give `decimal`"),
        ("a\n1\n2\0\n", "numbers", "row 3: there is a NUL"),
        ("<html><table><tr><td>a</td></tr></table></html>", "numbers", "holds HTML"),
        ("a b\n1 2\n3\n4 5\n", "numbers", "row 3: fewer cells"),
    ],
)
def test_a_refusal_names_its_cause(tmp_path, text, how, cause):
    with pytest.raises(bh.DataError, match=cause):
        read(from_text(tmp_path, text), how)


def test_the_calendars_last_day_is_refused_in_a_column_of_timestamps():
    with pytest.raises(bh.DataError, match=r"row 1 .* a code, not a date"):
        read([dt.datetime(2020, 1, 1), dt.datetime(9999, 12, 31)])


def test_percentages_wide_digits_and_spaced_text(tmp_path):
    assert read(from_text(tmp_path, "a\n95%\n０．５\n"), "numbers")[0] == [0.95, 0.5]
    assert read(from_text(tmp_path, '"b" "a"\n"1" "x y" 4\n"2" NA 5\n'), "numbers")[0] == [4, 5]
    assert Table(pd.DataFrame({"Last Negative": [3]}), ["last_negative"]).numbers("last_negative") == [3]


@pytest.mark.parametrize("seed", range(20))
def test_a_sample_never_clears_a_column_that_has_a_stray(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    values = rng.uniform(size=rng.integers(8, 3000))
    values[rng.integers(0, len(values), 1 + seed % 3)] = rng.choice([-1, 1]) * rng.uniform(2, 8)
    found = strays(values)
    monkeypatch.setattr("bayeshiv.files.strays._is_compact", lambda known: False)
    assert np.array_equal(found, strays(values))
