"""The paper's main lesson, as the comparison and the report tell it."""

import html
import re

import pytest

import bayeshiv as bh
from tests.plane_examples import transfusion


@pytest.fixture(scope="module")
def fits():
    model = transfusion()
    return model.sample(seed=1, progress=False), model.mle(), model.npmle(step=1 / 12)


def test_the_default_posterior_converges_in_all_groups(fits):
    summary = fits[0].summary()
    assert summary["r_hat"].max() <= 1.01 and summary[["ess_bulk", "ess_tail"]].min().min() >= 400
    assert not fits[0].idata["sample_stats"]["diverging"].any()


def test_verdicts(fits):
    table = bh.compare(*fits[:2])
    assert table.index.equals(fits[0].summary().index)
    assert table.loc[["median[adults]", "median[elderly]"], "verdict"].tolist() == ["not identified"] * 2
    assert table.at["growth_rate[adults]", "verdict"] == "agree"
    children = table.loc["median[children]"]
    assert children["verdict"] == "prior-driven" and children["posterior_upper"] > 2 * children["mle_upper"]
    assert "levels off only 3.8 below its maximum" in children["explanation"]


def test_fits_of_different_models_are_refused(fits):
    with pytest.raises(bh.DataError, match="differ in `family`"):
        bh.compare(fits[0], transfusion(family="gompertz").mle())
    with pytest.raises(bh.DataError, match="takes a posterior"):
        bh.compare(fits[0], fits[2])
    with pytest.raises(bh.DataError, match="one fit of each kind"):
        bh.report(fits[1], fits[1])


def test_the_report_says_it_in_words_and_needs_no_network(fits, tmp_path):
    page = bh.report(*fits, path=tmp_path / "report.html").read_text(encoding="utf-8")
    text = html.unescape(re.sub(r"<[^>]+>", "", page))
    assert "The data do not identify the median delay. They show only that it is at least 4.63 years" in text
    assert all(note.message.replace("`", "") in text[: text.index("adults\n")] for fit in fits for note in fit.notes)
    for part in (
        "Nonparametric",
        "Predictive checks",
        "Power-scaling",
        "R-hat",
        "Kalbfleisch",
        fits[0].model._data_hash,
    ):
        assert part in text
    assert all(target.startswith(("data:", "#")) for target in re.findall(r'(?:src|href)="([^"]*)', page))
    assert "<script" not in page and "url(" not in page
