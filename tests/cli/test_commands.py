import base64
import csv
import json
import os
import re
import subprocess
import sys
import tomllib
import xml.etree.ElementTree as ET
from pathlib import Path

import pandas as pd
import pytest

import bayeshiv as bh
from bayeshiv.cli import main
from tests.examples import MODELS, study

EXAMPLES = [path.stem for path in sorted((Path(__file__).parents[2] / "models").glob("*.toml"))]
SPEC = (
    'model = "PoissonPlane"\ndata = "cases.csv"\n{top}\n[arguments]\norigin = "origin"\ndelay = '
    '"delay"\nobserved_until = 10.5\n{rest}'
)


@pytest.fixture
def run(tmp_path, capsys):
    def run(command, *flags, top="", rest="", table=None):
        (study("PoissonPlane")[0] if table is None else table).to_csv(
            tmp_path / "cases.csv", index=False, sep=";", decimal=","
        )
        (tmp_path / "spec.toml").write_text(SPEC.format(top=top, rest=rest), encoding="utf-8")
        out = [] if command == "check" or "--out" in flags else ["--out", str(tmp_path / "out")]
        status = main([command, str(tmp_path / "spec.toml"), *out, *flags])
        return status, "".join(capsys.readouterr())

    return run


def test_run_writes_everything_and_ranks_a_list_of_families(run, tmp_path):
    rest = 'family = ["weibull", "lognormal"]\n[sample]\nseed = 1\n[npmle]\nstep = 0.5\n'
    rest += '[[alternative]]\nname = "Short"\npriors = { median = { between = [0.9, 1.1] } }\n'
    status, printed = run("run", rest=rest)
    assert status == 0 and re.search(r"doubling_time .* agree", printed)
    out = tmp_path / "out"
    assert {"report.html", "summary.csv", "curve_cdf.csv", "ranking.csv", "average.nc", "npmle.nc"} <= {
        p.name for p in out.iterdir()
    }
    summary = pd.read_csv(out / "summary.csv", index_col="quantity")
    pd.testing.assert_series_equal(
        summary["posterior"], bh.load(out / "posterior.nc").summary()["estimate"], check_names=False
    )
    assert (
        bh.load(out / "alternative_1_posterior.nc").summary().at["median", "estimate"]
        < 1.3
        < summary.at["median", "posterior"]
    )
    assert all(
        part in (out / "report.html").read_text(encoding="utf-8")
        for part in ("Choice of family", "Averaged posterior", "Short")
    )
    assert "not part of this report: alternative_1_posterior.nc" in run("run", "--no-posterior")[1]


def test_not_converging_exits_with_3_and_still_reports(run, tmp_path):
    assert run("run", rest="[sample]\ndraws = 20\nseed = 1")[0] == 3
    assert "not converged" in (tmp_path / "out" / "report.html").read_text(encoding="utf-8")


def test_check_prints_what_was_inferred_and_the_fit_records_it(run, tmp_path):
    status, printed = run("check")
    assert (
        status == 0 and "separated by semicolons" in printed and "decimal commas" in printed and "median ~" in printed
    )
    assert not (tmp_path / "out").exists()
    run("run", "--no-posterior")
    assert "decimal commas" in bh.report(bh.load(tmp_path / "out" / "mle.nc"), path=tmp_path / "r.html").read_text(
        encoding="utf-8"
    )


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ({"top": 'titel = "x"'}, "Did you mean 'title'"),
        ({"top": "title = 3"}, "must be text in quotes"),
        ({"top": 'dataset = "masaka"'}, "both `data` and `dataset`"),
        ({"top": "title = "}, "not valid TOML"),
        ({"top": "#" * 1_100_000}, "limit"),
        ({"rest": 'famly = "gamma"'}, "in [arguments]: 'famly'. Did you mean 'family'"),
        ({"rest": "[sample]\nsede = 1"}, "Did you mean 'seed'"),
        ({"rest": '[sample]\ndraws = "many"'}, "`draws` must be a finite number"),
        ({"rest": "[npmle]\nstep = 1e-9"}, "Raise `step`"),
        ({"rest": "[priors]\nmedian = { betwen = [1, 2] }"}, "Did you mean 'between'"),
        ({"rest": '[priors]\nmedian = { distribution = "__import__" }'}, "Unknown proper continuous"),
        ({"rest": '[[alternative]]\nnam = "x"'}, "Did you mean 'name'"),
        ({"rest": 'by = "site"'}, "cases.csv: Unknown column 'site'"),
    ],
)
def test_bad_input_exits_with_2_and_a_message(run, parts, message):
    status, printed = run("run", **parts)
    assert status == 2 and message in printed and "Traceback" not in printed


def test_an_unwritable_folder_is_found_before_any_fit(run, tmp_path):
    status, printed = run("run", "--out", str(tmp_path / "cases.csv" / "out"))
    assert status == 2 and "Cannot write to" in printed and "Fitting" not in printed


def test_fits_are_saved_before_the_report_is_drawn(run, tmp_path):
    (tmp_path / "out" / "report.html").mkdir(parents=True)
    assert run("run", "--no-posterior")[0] == 2
    assert bh.load(tmp_path / "out" / "mle.nc").summary().at["expected_cases", "estimate"] == pytest.approx(54)


def test_a_run_that_stops_early_leaves_the_earlier_one_whole(run, tmp_path):
    run("run", "--no-posterior")
    out = tmp_path / "out"
    earlier = {path: path.read_bytes() for path in out.iterdir()}
    (out / ".mle.nc.0123abcd.partial").touch()
    os.utime(out / ".mle.nc.0123abcd.partial", (0, 0))
    assert run("run", rest='family = "gamma"\n[sample]\ndraws = "many"')[0] == 2
    assert {path: path.read_bytes() for path in out.iterdir() if path.is_file()} == earlier
    assert "gamma" in repr(bh.load(out / "unfinished" / "mle.nc").model).lower()
    assert run("run", "--no-posterior", rest='family = "gamma"')[0] == 0
    assert set(out.iterdir()) == set(earlier) and (out / "summary.csv").read_bytes() != earlier[out / "summary.csv"]


def test_labels_with_accents_and_control_characters_survive(run, tmp_path):
    table = study("PoissonPlane")[0].assign(site=["Liège", "a\x07b"] * 27)
    assert run("run", "--no-posterior", rest='by = "site"', table=table)[0] == 0
    assert (tmp_path / "out" / "summary.csv").read_bytes().startswith(b"\xef\xbb\xbfquantity")
    images = re.findall(r'base64,([^"]+)', (tmp_path / "out" / "report.html").read_text(encoding="utf-8"))
    assert any("Liège" in "".join(ET.fromstring(base64.b64decode(image)).itertext()) for image in images[::-1])
    assert all(ET.fromstring(base64.b64decode(image)).tag.endswith("svg") for image in images)


def test_labels_stay_text_everywhere(run, tmp_path):
    labels = ["<script>alert(1)</script> $\\oops$", "=HYPERLINK(1)/../{{7*7}}"]
    table = study("PoissonPlane")[0].assign(**{"@site": labels * 27})
    assert run("run", "--no-posterior", top='title = "<b>Mine</b>"', rest='by = "@site"', table=table)[0] == 0
    page = (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    assert "<script" not in page and "<b>" not in page and "&lt;script&gt;" in page and "{{7*7}}" in page
    drawn = "".join(
        "".join(ET.fromstring(base64.b64decode(image)).itertext()) for image in re.findall(r'base64,([^"]+)', page)
    )
    assert all(label in drawn for label in labels)
    for path in (tmp_path / "out").glob("*.csv"):
        assert not [
            cell
            for row in csv.reader(path.read_text(encoding="utf-8").splitlines())
            for cell in row
            if cell.startswith(("=", "@"))
        ]


def test_calibrate_writes_its_report_and_resumes(run, tmp_path):
    rest = "[priors]\nexpected_cases = { between = [30, 90] }\n[calibrate]\nseed = 1\ndraws = 100\ntune = 150"
    status, printed = run("calibrate", "--replicates", "4", rest=rest)
    assert status == 3 and "inconclusive" in printed
    kept = {path: path.stat().st_mtime_ns for path in (tmp_path / "out").rglob("[0-9].json")}
    run("calibrate", "--replicates", "5", rest=rest)
    assert len(kept) == 4 and all(path.stat().st_mtime_ns == time for path, time in kept.items())
    assert "simulated data" in (tmp_path / "out" / "calibration.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("name", EXAMPLES)
def test_each_example_is_written_whole_and_never_over_edits(name, tmp_path, capsys):
    assert main(["example"]) == 0 and name in capsys.readouterr().out
    assert main(["example", name, "--out", str(tmp_path)]) == 0
    spec = tmp_path / f"{name}.toml"
    assert main(["check", str(spec)]) == 0 and "dataset" not in tomllib.loads(spec.read_text(encoding="utf-8"))
    assert ("on simulated data" in capsys.readouterr().out) == (
        name in ("hiv_stages", "cd4_surveillance", "simulated_outbreak")
    )
    spec.write_text("mine")
    assert main(["example", name, "--out", str(tmp_path)]) == 2 and spec.read_text() == "mine"


@pytest.mark.slow
@pytest.mark.parametrize("name", EXAMPLES)
def test_each_example_runs_and_converges(name, tmp_path):
    main(["example", name, "--out", str(tmp_path)])
    assert main(["run", str(tmp_path / f"{name}.toml"), "--out", str(tmp_path)]) == 0


def test_help_imports_nothing_heavy():
    script = (
        "import sys\nfrom bayeshiv.cli import main\ntry: main(['--help'])\nfinally: print(sorted({'numpy', 'pandas'} "
        "& set(sys.modules)))"
    )
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout.endswith("[]\n")


@pytest.mark.parametrize("name", MODELS)
def test_every_model_runs_from_a_spec_that_names_only_the_columns_it_must(name, tmp_path):
    table, arguments = study(name)
    arguments = {key: value for key, value in arguments.items() if key not in ("deaths", "diagnosed_at_start")}
    lines = [f"{key} = {json.dumps(value)}" for key, value in arguments.items() if key != "incubation"]
    lines += ['incubation = { family = "weibull", shape = 2, scale = 2.5 }'] * ("incubation" in arguments)
    table.to_csv(tmp_path / "data.csv", index=False)
    (tmp_path / "spec.toml").write_text("\n".join([f'model = "{name}"', 'data = "data.csv"', "[arguments]", *lines]))
    assert main(["run", str(tmp_path / "spec.toml"), "--no-posterior", "--out", str(tmp_path / "out")]) == 0
    fit = bh.load(tmp_path / "out" / "mle.nc")
    assert {"report.html", *(f"curve_{curve}.csv" for curve in fit.curve_names)} <= set(os.listdir(tmp_path / "out"))
    for curve, column in fit.study.needs.items():
        for ask in (fit.curve, fit.plot):
            with pytest.raises(bh.DataError, match=f"needs the column of `{column}`"):
                ask(curve)
