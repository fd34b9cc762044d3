"""Periods and dates that are written as numbers, or stored as one of their days."""

import datetime as dt

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import bayeshiv as bh
from tests.files.reading import read

MARCH, QUARTER, YEAR = "2020-03-01/2020-03-31", "2020-04-01/2020-06-30", "2020-01-01/2020-12-31"


@pytest.mark.parametrize(
    ("cell", "date_format", "expected"),
    [
        *((text, None, MARCH) for text in ("2020m3", "Mar2020", "2020 Mar", "03-2020", "3/2020")),
        ("Q2 2020", None, QUARTER),
        ("2021 W01", None, "2021-01-04/2021-01-10"),
        ("2021-W1", None, "2021-01-04/2021-01-10"),
        (202003, "%Y%m", MARCH),
        (32020, "%m%Y", MARCH),
        (3.2020, "%m.%Y", MARCH),
        (2020.10, "%Y.%m", "2020-10-01/2020-10-31"),
        (20202, "%Y%q", QUARTER),
        (2020, "%Y", YEAR),
        (202053, "%G%V", "2020-12-28/2021-01-03"),
        ("2020-01", "%Y-%V", "2019-12-30/2020-01-05"),
        ("2020-00", "%Y-%U", "2020-01-01/2020-01-04"),
        ("2020-10", "%Y-%W", "2020-03-09/2020-03-15"),
        # The CDC's calendar has its week 53 of 2020 end on 2 January, and week 1 of 2015 on 10 January.
        (202053, "epiweek", "2020-12-27/2021-01-02"),
        ("2015-01", "epiweek", "2015-01-04/2015-01-10"),
        (1112020, "%d%m%Y", "2020-11-01"),
        (50301, "%y%m%d", "2005-03-01"),
        ("01/02/65", "%d/%m/%y", "1965-02-01"),
        ("Mar-20", "%b-%y", MARCH),
    ],
)
def test_a_cell_is_the_period_that_it_names(cell, date_format, expected):
    assert read([cell], date_format=date_format)[0] == [expected]


def since(epoch, day, seconds=False):
    return (dt.date.fromisoformat(day) - dt.date.fromisoformat(epoch)).days * (86_400 if seconds else 1)


@pytest.mark.parametrize(
    ("suffix", "shown", "number", "expected"),
    [
        ("dta", "%td", since("1960-01-01", "2020-03-01"), "2020-03-01"),
        ("dta", "%tm", 60 * 12 + 2, MARCH),
        ("dta", "%tq", 60 * 4 + 1, QUARTER),
        ("dta", "%th", 60 * 2 + 1, "2020-07-01/2020-12-31"),
        ("dta", "%ty", 2020, YEAR),
        ("dta", "%tw", 60 * 52 + 51, "2020-12-23/2020-12-31"),
        ("dta", "%tdMon_CCYY", since("1960-01-01", "2020-03-01"), MARCH),
        ("dta", "%tdCCYY", since("1960-01-01", "2020-01-01"), YEAR),
        ("dta", "%tc", 1000 * (since("1960-01-01", "2020-03-01", True) + 3600), "2020-03-01T01:00:00"),
        ("xpt", "DATE9", since("1960-01-01", "2020-03-01"), "2020-03-01"),
        ("xpt", "MONYY7", since("1960-01-01", "2020-03-01"), MARCH),
        ("xpt", "YYQ6", since("1960-01-01", "2020-04-01"), QUARTER),
        ("sav", "EDATE10", since("1582-10-14", "2020-03-01", True), "2020-03-01"),
        ("sav", "MOYR8", since("1582-10-14", "2020-03-01", True), MARCH),
        ("sav", "QYR8", since("1582-10-14", "2020-04-01", True), QUARTER),
        ("sav", "WKYR10", since("1582-10-14", "2020-01-08", True), "2020-01-08/2020-01-14"),
    ],
)
def test_a_statistical_file_says_what_its_numbers_count(tmp_path, suffix, shown, number, expected):
    write = {"dta": pyreadstat.write_dta, "xpt": pyreadstat.write_xport, "sav": pyreadstat.write_sav}[suffix]
    write(pd.DataFrame({"a": [float(number)]}), tmp_path / f"t.{suffix}", variable_format={"a": shown})
    assert read(tmp_path / f"t.{suffix}") == ([expected], "")


@pytest.mark.parametrize(
    ("cells", "advice"),
    [
        ([199511, 199512, 199601], '"%Y%m"'),
        ([202052, 202053, 202101], 'as "%G%V"'),
        ([1032020, 15042020], '"%d%m%Y"'),
        ([*range(20200101, 20200115), 20200231], '"%Y%m%d"'),
        (["2020-11", "2020-12", "2020-13"], '"%G-%V"'),
        (["Jan-90", "Feb-90"], '"%b-%y"'),
    ],
)
def test_a_column_that_needs_a_format_is_told_which(cells, advice):
    with pytest.raises(bh.DataError, match=advice):
        read(cells)


def days(start, count, step):
    return list(pd.date_range(start, periods=count, freq=step))


@pytest.mark.parametrize(
    ("cells", "unit", "note"),
    [
        (days("2020-01-01", 6, "MS"), None, "is day 1 of a month"),
        (days("2020-01-31", 6, "ME"), None, "is the last day of a month"),
        (days("2010-07-01", 6, "YS-JUL"), None, "is day 1 of July"),
        (days("2020-01-06", 8, "7D"), None, "is a Monday"),
        ([*days("2020-01-06", 20, "7D"), pd.Timestamp("2020-02-05")], None, "Monday, apart from row 20 (2020-02-05)"),
        ([1990, 1991, 1993], "years", '"%Y"'),
        ([2019.11, 2019.12, 2020.01, 2020.02, 2020.03], "years", '"%Y.%m"'),
        ([year + part / 10 for year in (2018, 2019, 2020) for part in (1, 2, 3, 4)], "years", '"%Y.%q"'),
        ([2020061, 2020300, 2021004], "days", '"%Y%j"'),
        ([10320, 150420, 301121], "days", '"%d%m%y"'),
        ([18322, 18357, 18399], None, "day numbers of R"),
        ([43831, 43900], "days", '"excel"'),
        ([1583020800, 1586044800], None, "count of seconds"),
        (["2009/10", "2010/11", "2011/12"], None, "financial years"),
        ([dt.date(1899, 12, 30) + dt.timedelta(year) for year in (2020, 2021)], None, "years for day numbers"),
    ],
)
def test_times_in_disguise_get_a_note(cells, unit, note):
    assert note in read(cells, unit=unit)[1]


def test_true_days_and_times_get_no_note():
    rng = np.random.default_rng(0)
    for size in (3, 10, 100):
        numbers = rng.uniform(0, 1000, size)
        assert not read(list(pd.Timestamp("2020-01-01") + pd.to_timedelta(numbers.round(), "D")))[1]
        assert not read(list(numbers.round()), unit="days")[1]
        assert not read(list((1985 + numbers / 100).round(2)), unit="years")[1]


def test_durations_serve_as_times_but_not_among_numbers():
    assert read([dt.timedelta(days=7), dt.timedelta(days=21)], unit="weeks")[0] == [1, 3]
    with pytest.raises(bh.DataError, match=r"row 1 .* not a duration"):
        read([dt.timedelta(days=7), 3], unit="weeks")
