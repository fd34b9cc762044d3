import datetime as dt

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import bayeshiv as bh
from bayeshiv.files import Table
from bayeshiv.files.text import for_spreadsheet
from bayeshiv.limits import LIMITS


@pytest.fixture
def read(tmp_path):
    def read(text, how="numbers", **options):
        (tmp_path / "t.csv").write_text(text, encoding="utf-8")
        table = Table(tmp_path / "t.csv", ["a"], **options)
        result = getattr(table, how)("a")
        table.finish()
        return result

    return read


@pytest.mark.parametrize(
    ("text", "how", "expected"),
    [
        ('a,b\n"1,234.5",1\n"12,000",2\n', "numbers", [1234.5, 12000]),
        ("a;b\n1.234,5;1\n12.000;2\n", "numbers", [1234.5, 12000]),
        ("a;b\n1 234,5;1\n1\u202f000;2\n", "numbers", [1234.5, 1000]),
        ("a;b\n1'234.5;1\n−3;2\n", "numbers", [1234.5, -3]),
        ("a;b\n1.234;0,5\n7;2\n", "numbers", [1234, 7]),
        ("a,b\n1.234,1\n7,2\n", "numbers", [1.234, 7]),
        ('a,b\n"1,234",1\n7,2\n', "counts", [1234, 7]),
        ("a;b\n1.234;1\n7;2\n", "counts", [1234, 7]),
    ],
)
def test_separators_are_read_from_evidence(read, text, how, expected):
    assert read(text, how).tolist() == expected


@pytest.mark.parametrize(
    ("text", "how", "cause"),
    [
        ("a;b\n1,234;1\n7;2\n", "numbers", "Give `decimal`"),
        ("a;b\n1.000;1\n7;2\n", "counts", "Give `decimal`"),
        ("a;b\n1,5;1\n2.5;2\n3,5;1\n", "numbers", r"row 3 \('2.5'\): decimal points and commas are mixed"),
        ("a,b\n1,5,1\n2,2\n", "numbers", "row 2: more cells than the header's 2"),
        ("a,b\n1,1\n2,2\n3,3\n4", "numbers", "cut off"),
        ('a,b\n1,"x\n2,y\n3,z\n', "numbers", "quote opens and never closes"),
        ("a,a\n1,2\n", "numbers", "2 columns are named 'a'"),
        ("a,b\n5,1\n<1,2\n", "numbers", "not a number"),
        ("a\n01/02/2020\n03/04/2020\n", "times", "day and month cannot be told apart. Give `date_format`"),
        ("a\n13/02/2020\n03/24/2020\n", "times", "day and month cannot be told apart"),
        ("a\n13/02/85\n", "times", "two-digit year"),
        ("a\n2020-02-30\n2020-01-01\n", "times", "row 2.*not a date"),
        ("a\n20200131\n20200215\n", "times", "look like dates"),
        ("a,b\n1,2\n2,2\n3,2\n4,2\n5,2\n15,10\n", "numbers", "is a total"),
        ("\n\n", "numbers", "is empty"),
    ],
)
def test_what_cannot_be_known_is_refused(read, text, how, cause):
    with pytest.raises(bh.DataError, match=cause):
        read(text, how)


def test_excels_day_numbers_do_not_pass_as_years(read):
    with pytest.raises(bh.DataError, match="look like Excel's day numbers"):
        read("a\n43831\n43900\n", "times", unit="years")
    assert read("a\n23736\n23748\n", "times", unit="months").left.tolist() == [23736, 23748]


def days(window):
    return (np.array([window.left, window.right]) - 18262).round(6).T.tolist()


@pytest.mark.parametrize(
    ("cell", "options", "expected"),
    [
        ("01/02/2020", {"date_format": "%d/%m/%Y"}, [31, 32]),
        ("01/02/20", {"date_format": "%m/%d/%y"}, [1, 2]),
        ("43831", {"date_format": "excel"}, [0, 1]),
        ("20200102", {"date_format": "%Y%m%d"}, [1, 2]),
        ("2nd Jan 2020", {}, [1, 2]),
        ("2020-02", {}, [31, 60]),
        ("Feb 2020", {}, [31, 60]),
        ("2020Q1", {}, [0, 91]),
        ("2020-W02", {}, [5, 12]),
        ("2020-01-01T06:00:00", {}, [0.25, 0.25]),
        ("1/13/2020 6:00 PM", {}, [12.75, 12.75]),
    ],
)
def test_a_date_is_the_stretch_that_it_names(read, cell, options, expected):
    assert days(read(f"a\n{cell}\n", "times", unit="days", **options)) == [expected]


def test_time_zones_keep_durations(read):
    times = read("a\n2020-03-28T12:00+01:00\n2020-03-29T12:00+02:00\n2020-03-29T10:00Z\n", "times", unit="hours")
    np.testing.assert_allclose(np.diff(times.left), [23, 0], atol=1e-6)


@given(st.lists(st.dates(dt.date(1700, 1, 1), dt.date(2300, 1, 1)), min_size=1, max_size=5))
def test_dates_are_never_nanoseconds(dates):
    expected = [(date - dt.date(1970, 1, 1)).days for date in dates]
    for column in (np.array(dates, dtype="datetime64[s]"), [f"{date:%d %b %Y}" for date in dates]):
        np.testing.assert_allclose(
            Table(pd.DataFrame({"a": column}), ["a"], unit="days").times("a").left, expected, atol=1e-6
        )


@given(
    st.lists(st.floats(-1e9, 1e9).map(lambda x: round(x, 2)), min_size=1, max_size=5),
    st.sampled_from([",.", ".,", " ,"]),
)
def test_formatted_numbers_read_back(numbers, marks):
    texts = [f"{number:,.2f}".translate(str.maketrans(",.", marks)) for number in numbers]
    assert Table(pd.DataFrame({"a": texts}), ["a"]).numbers("a").tolist() == numbers


def test_open_ends_durations_and_labels():
    frame = pd.DataFrame({"l": ["", "1", "2"], "r": ["1", "Inf", "NA"], "g": ["Men ", "men", "Men"]})
    table = Table(frame.assign(d=pd.to_timedelta([7, 14, 21], "D")), ["l", "r", "g", "d"], unit="weeks")
    window = table.window("event", ("l", "r"))
    assert (window.left.tolist(), window.right.tolist()) == ([-np.inf, 1, 2], [1, np.inf, np.inf])
    assert table.numbers("d").tolist() == [1, 2, 3]
    assert list(table.strata("g")) == ["Men"] and "'men' as 'Men'" in table.notes[0].message
    table.window("event", ("r", "l"))
    with pytest.raises(bh.DataError, match="window is reversed"):
        table.finish()


def test_workbooks_with_two_tables_or_uncalculated_formulas(tmp_path):
    book = openpyxl.Workbook()
    for sheet, cell in [(book.active, 2), (book.create_sheet("Later"), "=1+1")]:
        sheet.append(["a"])
        sheet.append([cell])
    book.save(tmp_path / "t.xlsx")
    with pytest.raises(bh.DataError, match="Name one as `sheet`"):
        Table(tmp_path / "t.xlsx", ["a"])
    assert Table(tmp_path / "t.xlsx", ["a"], sheet="Sheet").numbers("a") == [2]
    table = Table(tmp_path / "t.xlsx", ["a"], sheet="Later")
    table.numbers("a", missing=True)
    with pytest.raises(bh.DataError, match="never been calculated"):
        table.finish()


@pytest.mark.parametrize("name", ["t.xlsx", "t.parquet", "t.dta", "t.rds", "t.sas7bdat", "t.csv"])
def test_a_damaged_file_is_named(tmp_path, name):
    (tmp_path / name).write_bytes(bytes(range(256)))
    with pytest.raises(bh.DataError, match=name):
        Table(tmp_path / name, ["a"])


def test_limits_name_their_remedy(read, monkeypatch):
    monkeypatch.setitem(LIMITS, "rows", 2)
    with pytest.raises(bh.DataError, match=r"limit is 2.*`weight`"):
        read("a\n1\n2\n3\n")


def test_no_label_starts_a_formula_and_numbers_stay_numbers():
    table = pd.DataFrame({"=g": ["=1+1", "+x", "@a", "-b", "plain"], "v": [-1.5, 2, 3, 4, 5]})
    assert for_spreadsheet(table).split() == ["'=g,v", "'=1+1,-1.5", "'+x,2.0", "'@a,3.0", "'-b,4.0", "plain,5.0"]


def test_groups_that_differ_only_by_a_stray_mark_get_a_note():
    table = Table(pd.DataFrame({"g": ["adults", "adults.", "ａdults", "HIV+", "HIV-", "1.5", "15"]}), ["g"])
    assert len(table.strata("g")) == 7
    assert [note.message.count("dults") for note in table.notes] == [3]


@pytest.mark.parametrize(
    ("label", "encoding", "noted"),
    [
        ("Москва", "cp1251", True),
        ("Wrocław", "cp1250", True),
        ("Αθήνα", "cp1253", True),
        ("Москва", "utf-8", False),
        ("São João – 25 kg/m²", "cp1252", False),
        ("Côte d’Ivoire", "cp1252", False),
    ],
)
def test_labels_in_another_code_page_get_a_note(tmp_path, label, encoding, noted):
    (tmp_path / "t.csv").write_text(f"site,n\n{label},1\nother,2\n", encoding=encoding)
    table = Table(tmp_path / "t.csv", ["site"])
    assert (table.labels("site")[0] != label) == noted == any("garbled" in note.message for note in table.notes)


def test_labels_stored_as_bytes_are_text():
    cells = pd.DataFrame({"site": ["Liège".encode(), "Málaga".encode("latin-1")]})
    assert list(Table(cells, ["site"]).labels("site")) == ["Liège", "Málaga"]


@pytest.mark.parametrize("until", ["1986-06-30", "30/06/1986", pd.Timestamp("1986-06-30")])
def test_a_date_given_for_a_table_of_numbers_names_the_cause(until):
    cases = pd.DataFrame({"infected": [29000, 29500, 30100], "diagnosed": [30000, 31000, 30900]})
    with pytest.raises(bh.DataError, match=r"is the date .* times are numbers.*\"excel\""):
        bh.PoissonPlane(cases, "infected", event="diagnosed", observed_until=until)
    model = bh.PoissonPlane(cases, "infected", event="diagnosed", observed_until="1986-06-30", date_format="excel")
    assert "3 cases" in repr(model)
