"""What every model promises: three fits that plot, compare, save and report."""

import json
import subprocess
import sys
from contextlib import suppress
from functools import cache
from pathlib import Path

import arviz as az
import matplotlib
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayeshiv as bh
from bayeshiv.mcmc.nuts import Settings
from tests.examples import MODELS, in_sites, posterior_of, small_model

every_model = pytest.mark.parametrize("name", MODELS)
FIXTURES = sorted((Path(__file__).parent / "saved_fits").glob("*/*.nc"))


def kinds(name):
    """With no smoothing, counts by CD4 stratum do not identify the infections."""
    return ("posterior", "mle") if name == "CD4BackCalculation" else ("posterior", "mle", "npmle")


@cache
def fits(name):
    posterior = posterior_of(name)
    return {"posterior": posterior} | {kind: getattr(posterior.model, kind)() for kind in kinds(name)[1:]}


@every_model
def test_a_level_that_is_kept_while_others_run_again_is_unchanged(name):
    first = posterior_of(name)
    expected, settings = first.summary(), Settings(**first._results["settings"] | {"seed": 99}, progress=False)
    pd.testing.assert_frame_equal(first.model._run(settings, first.runs).summary(), expected)


@every_model
def test_summaries_curves_and_plots(name):
    settings = dict(matplotlib.rcParams)
    for fit in fits(name).values():
        summary = fit.summary()
        assert list(summary.columns[:4]) == ["estimate", "se", "lower", "upper"]
        assert (summary["lower"] <= summary["estimate"]).all() and (summary["estimate"] <= summary["upper"]).all()
        curve = fit.curve(fit.curve_names[0])
        assert list(curve.columns[:4]) == ["at", "estimate", "lower", "upper"] and not curve.isna().any().any()
        ax = fit.plot()
        assert "years" in ax.get_xlabel() and "simulated" in ax.get_title("left")
        assert "simulated" in fit._repr_html_() and "simulated" in repr(fit.model)
    assert fits(name)["posterior"].model.plot_prior_predictive(draws=20).lines
    assert dict(matplotlib.rcParams) == settings


@pytest.mark.parametrize(
    ("name", "kind", "options"),
    [
        *((name, "npmle", {"by": "site"}) for name in MODELS if "npmle" in kinds(name)),
        ("PoissonPlane", "mle", {"step": 1.0, "counts": "negative_binomial"}),
    ],
)
def test_each_table_and_plot_on_offer_is_made_or_is_refused_with_a_reason(name, kind, options):
    with bh.notes.quietly():
        fit, made = getattr(small_model(name, in_sites(name, 2), **options), kind)(), 0
        for ask, item in [*((fit.table, item) for item in fit._tables), *((fit.plot, item) for item in fit._plots)]:
            with suppress(bh.DataError):
                made += ask(item) is not None
    assert made


@every_model
def test_arviz_works_untouched(name):
    idata = fits(name)["posterior"].idata
    assert isinstance(idata, xr.DataTree) and np.isfinite(az.summary(idata, round_to="none")["r_hat"]).all()
    assert np.isfinite(az.loo(idata).elpd) and len(az.psense_summary(idata))


AFTER_LOADING = """
import sys, bayeshiv as bh
from tests.test_every_model import Path, kinds, results
for folder in sys.argv[1:]:
    three = [bh.load(f"{folder}/{kind}.nc") for kind in kinds(Path(folder).name)]
    open(f"{folder}/after.txt", "w").write(results(three))
    bh.report(*three, path=f"{folder}/after.html")
"""


def results(three):
    tables = [bh.compare(*three[:2])]
    tables += [table for fit in three for table in (fit.summary(), fit.curve(fit.curve_names[0], at=[1, 2]))]
    return "\n".join([*(table.to_csv(float_format="%.10g") for table in tables), *(str(fit.notes) for fit in three)])


def test_saved_fits_give_the_same_results_in_a_new_process(tmp_path):
    for name in MODELS:
        for kind, fit in fits(name).items():
            fit.save(tmp_path / name / f"{kind}.nc")
        opened = az.from_netcdf(tmp_path / name / "posterior.nc")
        assert opened["posterior"].equals(fits(name)["posterior"].idata["posterior"])
    subprocess.run([sys.executable, "-c", AFTER_LOADING, *(tmp_path / name for name in MODELS)], check=True)
    for name in MODELS:
        assert (tmp_path / name / "after.txt").read_text() == results(list(fits(name).values()))
        page = (tmp_path / name / "after.html").read_text(encoding="utf-8")
        assert "These data are simulated" in page and "Sampler diagnostics" in page
    before = bh.report(*fits("BackCalculation").values(), path=tmp_path / "before.html")
    assert before.read_bytes() == (tmp_path / "BackCalculation" / "after.html").read_bytes()


@pytest.mark.parametrize("path", FIXTURES, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_fits_saved_by_earlier_releases_open_whole(path):
    fit, expected = bh.load(path), json.loads((path.parent / "expected.json").read_text())[path.stem]
    summary = pd.DataFrame(expected["summary"])
    np.testing.assert_allclose(fit.summary().loc[summary.index, summary.columns], summary, rtol=1e-4)
    np.testing.assert_allclose(fit.curve(expected["curve"], at=[1, 2])["estimate"], expected["estimates"], rtol=1e-6)
    assert [note.kind for note in fit.notes] == expected["notes"] and fit.model.study.data_hash == expected["data"]


@pytest.mark.parametrize(
    "path", [path for path in FIXTURES if "posterior" in path.stem], ids=lambda path: f"{path.parent.name}/{path.stem}"
)
def test_a_saved_posterior_keeps_every_name_and_draw(path):
    idata = bh.load(path).idata
    with xr.open_datatree(path, engine="h5netcdf") as stored:
        for group in set(stored.children) - {"bayeshiv"}:
            assert set(stored[group].data_vars) <= set(idata[group].variables)
        for group in ("posterior", "prior", "log_prior", "sample_stats"):
            for name, variable in stored[group].data_vars.items():
                xr.testing.assert_allclose(idata[group][name], variable)
        ours, theirs = (np.sort(tree["log_likelihood"]["observed"], axis=-1) for tree in (idata, stored))
    np.testing.assert_allclose(ours, theirs, rtol=1e-6)


def test_there_is_a_saved_fit_of_each_kind_for_each_model():
    assert {path.stem for path in FIXTURES} >= {f"{name}_{kind}" for name in MODELS for kind in kinds(name)}


def test_the_frequentist_path_stays_light():
    script = (
        "import sys\nfrom tests.examples import MODELS, small_model\n"
        "for model in map(small_model, MODELS):\n    repr(model), model.mle().summary()\n"
        "    model.study.name == 'CD4BackCalculation' or model.npmle().summary()\n"
        "print(sorted({'pymc', 'pytensor', 'matplotlib', 'nutpie'} & set(sys.modules)))"
    )
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout == "[]\n"


def test_an_incubation_from_simulated_data_is_labelled():
    with pytest.warns(bh.NoteWarning, match="`incubation` is a fit to simulated data"):
        small_model("BackCalculation", incubation={"fit": small_model("DoublyCensored").mle()}, incubation_draws=2)
