import datetime as dt
import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import bayeshiv as bh
from bayeshiv.files.codec import decode, encode
from tests.examples import small_model


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    return small_model("PoissonPlane").mle().save(tmp_path_factory.mktemp("fits") / "fit.nc")


def edited(saved, path, change):
    tree = xr.load_datatree(saved, engine="h5netcdf")
    change(tree)
    tree.to_netcdf(path, engine="h5netcdf")
    return path


def test_a_cut_off_foreign_or_newer_file_gets_a_clear_message(saved, tmp_path):
    path = tmp_path / "other.nc"
    for content in (saved.read_bytes()[:-2000], b"", b"\x80\x04pickle"):
        path.write_bytes(content)
        with pytest.raises(bh.DataError, match="not a saved fit, or is cut off"):
            bh.load(path)
    xr.Dataset({"x": ("n", [1])}).to_netcdf(path, engine="h5netcdf")
    with pytest.raises(bh.DataError, match="bayeshiv did not save"):
        bh.load(path)
    with pytest.raises(bh.DataError, match=r"format 99.*Upgrade"):
        bh.load(edited(saved, path, lambda tree: tree.attrs.update(bayeshiv_format=99)))
    with pytest.raises(bh.DataError, match="no saved fit"):
        bh.load(tmp_path / "absent.nc")


@pytest.mark.parametrize(("old", "new"), [(b'"PoissonPlane"', b'"os.system   "'), (b'"weibull"', b'"exit(1)"')])
def test_a_name_in_a_file_is_only_ever_looked_up(saved, tmp_path, old, new):
    def rename(tree):
        text = tree["bayeshiv"]["json"].values
        assert old in text.tobytes()
        text[:] = np.frombuffer(text.tobytes().replace(old, new), "uint8")

    with pytest.raises(bh.DataError, match=r"Unknown (model|family)"):
        bh.load(edited(saved, tmp_path / "edited.nc", rename))


def test_an_earlier_file_can_be_loaded_and_saved_over(saved, tmp_path):
    fit = bh.load(bh.load(saved).save(tmp_path / "again.nc"))
    assert bh.load(fit.save(tmp_path / "again.nc")).loglik == fit.loglik


def round_trip(value):
    arrays = {}
    return decode(json.loads(json.dumps(encode(value, arrays, None), allow_nan=False)), arrays, None)


SCALARS = st.one_of(
    st.none(), st.booleans(), st.integers(), st.floats(allow_nan=False), st.text(), st.dates(), st.datetimes()
)


@given(
    st.recursive(
        SCALARS,
        lambda inner: st.one_of(st.lists(inner), st.tuples(inner), st.dictionaries(SCALARS, inner)),
        max_leaves=12,
    )
)
def test_plain_values_survive(value):
    assert round_trip(value) == value


def test_tables_and_arrays_survive():
    frame = pd.DataFrame(
        {"a/b": [1.5, np.nan], "t": ["x", None], "c": pd.Categorical(["q", "p"], ["q", "p"]), "b": [True, False]}
    )
    frame["d"], frame.attrs["simulated"] = pd.to_datetime([dt.date(2020, 1, 1), None]), True
    pd.testing.assert_frame_equal(round_trip(frame), frame)
    assert round_trip(frame).attrs == frame.attrs and round_trip(np.zeros((0, 3))).shape == (0, 3)
