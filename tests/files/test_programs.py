"""Tables of R, Stata, SPSS and polars."""

import datetime as dt
import struct
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import polars as pl
import pyreadstat
import pytest

import bayeshiv as bh
from tests.files.reading import read


def r(values, **attributes):
    """A vector or list as R serialises it. Write an attribute's dots as double underscores."""

    def text(value):
        return struct.pack(">2i", 0x40009, len(value)) + value.encode()

    kind = {int: 13, float: 14, str: 16, bytes: 19}[type(values[0])]
    pack = {13: struct.Struct(">i").pack, 14: struct.Struct(">d").pack, 16: text, 19: bytes}[kind]
    flags = kind + 0x100 * ("class_" in attributes) + 0x200 * bool(attributes)
    pairs = [
        struct.pack(">2i", 0x402, 1) + text(name.rstrip("_").replace("__", ".")) + value
        for name, value in attributes.items()
    ]
    end = [struct.pack(">i", 254)] * bool(attributes)
    return b"".join([struct.pack(">2i", flags, len(values)), *map(pack, values), *pairs, *end])


def rds(folder, column):
    """A data frame of two rows, with a list beside column "a"."""
    other = r([r([1, 2]), r(["x"])])
    frame = r([column, other], names=r(["a", "b"]), class_=r(["data.frame"]), row__names=r([-(2**31), -2]))
    (folder / "t.rds").write_bytes(b"X\n" + struct.pack(">3i", 2, 0x40000, 0x20300) + frame)
    return folder / "t.rds"


def midnights(zone):
    return [dt.datetime(2020, month, 1, tzinfo=ZoneInfo(zone)).timestamp() for month in (3, 7)]


DAYS = ["2020-03-01", "2020-07-01"]
INSTANT = r(["POSIXct", "POSIXt"])
PARTS = {"sec": [0.0, 0.0], "min": [0, 0], "hour": [0, 0], "mday": [1, 1], "mon": [2, 6], "year": [120, 120]}


@pytest.mark.parametrize(
    ("column", "expected"),
    [
        (r([18322.0, 18444.0], class_=r(["Date"])), DAYS),
        (r(midnights("Asia/Tokyo"), class_=INSTANT, tzone=r(["Asia/Tokyo"])), DAYS),
        *((r(midnights(zone), class_=INSTANT), DAYS) for zone in ("Europe/Berlin", "America/Denver", "Asia/Kolkata")),
        (r([*map(r, PARTS.values())], names=r([*PARTS]), class_=r(["POSIXlt", "POSIXt"])), DAYS),
        (r([2020 + 2 / 12, 2020.5], class_=r(["yearmon"])), ["2020-03-01/2020-03-31", "2020-07-01/2020-07-31"]),
        (r(np.array([4, 7]).view(float).tolist(), class_=r(["integer64"])), [4, 7]),
        (r([1.0, 2.0], class_=r(["difftime"]), units=r(["weeks"])), [7, 14]),
        (r([1.5, 2.5], dim=r([2, 1])), [1.5, 2.5]),
    ],
    ids=lambda _: "",
)
def test_rs_classes(tmp_path, column, expected):
    assert read(rds(tmp_path, column), unit="days")[0] == expected


def test_an_r_column_that_is_no_plain_value_is_named(tmp_path):
    with pytest.raises(bh.DataError, match="an R Surv, not one value"):
        read(rds(tmp_path, r([1.0, 2.0, 0.0, 1.0], dim=r([2, 2]), class_=r(["Surv"]))))
    declared = r([30.0, 99.0], na_values=r([99.0]), class_=r(["haven_labelled_spss", "haven_labelled"]))
    with pytest.raises(bh.DataError, match="row 2: the value is missing"):
        read(rds(tmp_path, declared), "numbers")


@pytest.mark.parametrize(("name", "write"), [("t.dta", pyreadstat.write_dta), ("t.sav", pyreadstat.write_sav)])
def test_value_labels_name_codes_and_leave_measurements_alone(tmp_path, name, write):
    frame = pd.DataFrame({"id": [1, 1, 2, 2, 3, 3], "t": [0, 1, 0, 2, 0, 3], "state": [1, 2, 1, 1, 1, 2]})
    frame["age"] = [30, 30, 45, 45, 52, 52]
    write(frame, tmp_path / name, variable_value_labels={"state": {1: "well", 2: "ill"}, "age": {99: "unknown"}})
    for states in [(1, 2), ("well", "ill")]:
        model = bh.StagedMarkov(
            tmp_path / name, subject="id", time="t", state="state", transitions=[states], covariates=["age"]
        )
        assert model.data["state"].tolist() == [str(states[code - 1]) for code in frame["state"]]
        assert model.data["age"].dtype == float


def test_polars_types():
    assert read(pl.LazyFrame({"a": [dt.date(2020, 3, 1)], "b": [[1, 2]]}))[0] == DAYS[:1]
    assert read(pl.DataFrame({"a": [4, 7]}, schema={"a": pl.Int128}))[0] == [4, 7]
    with pytest.raises(bh.DataError, match="LazyFrame given as `data` cannot be read"):
        read(pl.LazyFrame({"a": [1]}).select("b"))
