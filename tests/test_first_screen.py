"""What a report and `bayeshiv run` show first, and how bounds and the user's words appear."""

import re
import shutil

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from playwright.sync_api import sync_playwright

import bayeshiv as bh
from bayeshiv.cli import main
from bayeshiv.cli.printing import printed
from bayeshiv.core.words import Words
from bayeshiv.notes import Note
from bayeshiv.reporting.analysis import Analysis
from bayeshiv.reporting.cautions import merged
from tests.examples import MODELS, small_model

LABELS = {"origin": "infection", "event": "AIDS"}


@pytest.fixture(scope="module")
def transfusion():
    cases = bh.datasets.load("transfusion")
    design = {"by": "age_group", "observed_until": 8.5, "origins_until": 7.5, "labels": LABELS}
    with bh.notes.quietly():
        model = bh.PoissonPlane(cases, "infection", "induction", **design)
        return model.mle(), model.npmle(step=1 / 12)


@pytest.fixture(scope="module")
def page(transfusion, tmp_path_factory):
    program = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    if program is None:
        pytest.skip("needs Chromium or Chrome on the PATH")
    path = bh.report(*transfusion, path=tmp_path_factory.mktemp("report") / "report.html")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program, args=["--disable-background-networking"])
        opened = browser.new_page()
        opened.goto(path.as_uri())
        yield opened
        browser.close()


def test_the_first_screen_holds_the_answer(page):
    page.set_viewport_size({"width": 1280, "height": 900})
    for part in (".answer", ".headline img", ".headline table", ".opening .notes"):
        box = page.locator(part).bounding_box()
        assert box["height"] > 10 and box["y"] + box["height"] <= 900, part
    text = page.locator(".opening").inner_text()
    assert "median time from infection to AIDS is at least 4.63 years for adults" in text
    assert text.count("do not pin this down") == 1
    assert "cdf_at_horizon" not in text and "origins " not in text.replace("origins_until ", "")
    assert "Where the model does not fit" in text and "The data for elderly show" in text
    assert not page.locator(".section table").first.is_visible()


def test_a_phone_needs_no_sideways_scrolling_and_print_unfolds_everything(page):
    page.set_viewport_size({"width": 375, "height": 700})
    assert page.evaluate("document.documentElement.scrollWidth") <= 375
    folded = page.evaluate("document.documentElement.scrollHeight")
    page.emulate_media(media="print")
    assert page.evaluate("document.documentElement.scrollHeight") > 3 * folded
    page.emulate_media(media="screen")


def test_what_the_data_only_bound_is_shown_as_a_bound(transfusion):
    mle, npmle = transfusion
    assert npmle.summary().loc["median[adults]", ["lower", "upper"]].tolist() == [4.5, np.inf]
    assert "at least 4.50" in repr(npmle) and "5.667" not in repr(npmle)
    assert "at least 4.63" in mle._repr_html_() and "at most 0.907" in repr(mle)
    for fit, name, words in [
        (npmle, "cdf", "at most"),
        (mle, "cdf", "at most"),
        (mle, "cumulative_origins", "at least"),
    ]:
        assert f"{fit.label}: {words}" in fit.plot(name, level="adults").get_legend_handles_labels()[1]
    assert np.isfinite(npmle.model.npmle(step=1 / 12, cdf_at_horizon=1).summary().loc["median[adults]", "upper"])


def test_a_band_that_leaves_the_panel_is_marked():
    fit = small_model("BackCalculation", forecast_until=20).mle()
    ax, curve = fit.plot("infections"), fit.curve("infections")
    (marks,) = [line.get_xdata() for line in ax.lines if line.get_marker() == "^"]
    assert len(marks) and set(marks) <= set(curve["at"][curve["upper"] > ax.get_ylim()[1]])


def test_run_prints_the_headline_and_all_prints_the_rest(tmp_path, capsys):
    assert main(["example", "hiv_stages", "--out", str(tmp_path)]) == 0
    command = ["run", str(tmp_path / "hiv_stages.toml"), "--out", str(tmp_path / "out"), "--no-posterior"]
    capsys.readouterr()
    assert main(command) == 0
    short = capsys.readouterr().out
    assert len(short.splitlines()) <= 30 and "mean_stay[1]" in short and "rate[1->2]" not in short
    assert "rate[1->2]" in (tmp_path / "out/summary.csv").read_text()
    assert main([*command, "--all"]) == 0 and "rate[1->2]" in capsys.readouterr().out


def test_notes_that_differ_only_in_their_level_are_merged():
    notes = [Note("boundary", f"No events for {level}.", (f"rate[{level}]",), level) for level in ("a", "ab")]
    assert merged([*notes, Note("boundary", "Other.")]) == [
        Note("boundary", "No events for a and ab.", ("rate[a]", "rate[ab]")),
        Note("boundary", "Other."),
    ]


@pytest.mark.parametrize("name", MODELS)
def test_every_model_takes_labels_and_refuses_bad_ones(name):
    assert small_model(name, labels={"origin": "exposure"}).study.words.labels == {"origin": "exposure"}
    for labels, message in [
        ({"onset": "x"}, "key in `labels`"),
        ({"origin": 3}, "a word for origin"),
        ("x", "mapping"),
    ]:
        with pytest.raises(bh.DataError, match=message):
            small_model(name, labels=labels)


def test_labels_reach_plots_as_text_and_survive_saving(tmp_path):
    fit = small_model("DoublyCensored", labels={"origin": r"$\nonsense{$ dose"}).mle()
    ax = bh.load(fit.save(tmp_path / "fit.nc")).plot("survival")
    ax.figure.canvas.draw()
    assert "dose" in ax.get_xlabel() and "origin" not in ax.get_xlabel()
    assert small_model("BackCalculation", labels={"event": "death"}).mle().plot("diagnoses").get_ylabel() == (
        "Deaths in the period"
    )


@settings(derandomize=True, max_examples=50, deadline=None)
@given(
    st.dictionaries(st.sampled_from(["origin", "event", "delay"]), st.sampled_from(["reporting delay", "HIV", "entry"]))
)
def test_rewording_twice_changes_nothing(labels):
    words = Words.of(labels)
    once = words("Origins, an origin, the events and a delay; `origin` and 'event' are names.")
    assert words(once) == once and "`origin` and 'event'" in once


def test_a_median_whose_bounds_fall_on_one_grid_point_is_marked_beside_the_headline():
    rng = np.random.default_rng(0)
    days = np.floor(2.5 * rng.lognormal(0, 0.3, 400))
    table = pd.DataFrame({"origin": 0.0, "well": days, "ill": days + 1})
    model = bh.DoublyCensored(table, "origin", ("well", "ill"), "gamma")
    with bh.notes.quietly():
        text = printed(Analysis({"mle": model.mle(), "npmle": model.npmle()}), everything=False)
    assert re.search(r"3\.00 \(3\.00 to 3\.00\) +a\n", text) and "a [rounded] Both bounds of median" in text
