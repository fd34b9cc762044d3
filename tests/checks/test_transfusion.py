"""The paper's main lesson, as the comparison and the report tell it."""

import html
import re

import numpy as np
import pytest
from scipy import stats

import bayeshiv as bh
from bayeshiv.reporting.cautions import merged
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
    assert "at least 4.63" in table._repr_html_() and "levels off" in table._repr_html_()


def test_three_fits_share_one_levels_axes_each_in_its_colour(fits):
    ax = None
    for fit in fits:
        ax = fit.plot("cdf", ax, level="children")
    assert sorted(ax.get_legend_handles_labels()[1]) == [
        "MLE",
        "Nonparametric: at most",
        "Posterior",
        "beyond the data",
    ]
    assert len({line.get_color() for line in ax.lines}) == 3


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
    assert "The median delay is at least 4.63 years for adults" in text
    notes = merged([note for fit in fits for note in fit.notes])
    assert [text.count(note.message.replace("`", "")) for note in notes] == [1] * len(notes)
    for part in (
        "Nonparametric",
        "Predictive checks",
        "Power-scaling",
        "R-hat",
        "Kalbfleisch",
        fits[0].model.study.data_hash,
    ):
        assert part in text
    assert all(target.startswith(("data:", "#")) for target in re.findall(r'(?:src|href)="([^"]*)', page))
    assert "<script" not in page and "url(" not in page


def test_the_childrens_posterior_matches_a_sum_over_a_grid(fits):
    cases = bh.datasets.load("transfusion").query("age_group == 'children' and infection <= 7.5")
    growth, shape, median = np.linspace(0.05, 1.2, 40), np.geomspace(0.6, 3.6, 50), np.geomspace(1, 3000, 400)
    scale = median[:, None] / np.log(2) ** (1 / shape)
    delays = stats.weibull_min(shape[:, None], scale=scale[..., None])
    x = (np.arange(150) + 0.5) / 20
    seen = delays.cdf(8.5 - x) @ np.exp(np.outer(x, growth))
    loglik = (
        delays.logpdf(cases["induction"]).sum(axis=-1)[..., None]
        + growth * cases["infection"].sum()
        - 34 * np.log(seen)
    )
    prior = stats.norm.pdf(np.log(median / 4.25), scale=1.5)[:, None] * stats.norm.pdf(np.log(shape / 1.5), scale=0.75)
    mass = (np.exp(loglik - loglik.max()) @ stats.t.pdf(growth, 4, scale=5 / 7.5) * prior).sum(axis=1)
    draws = fits[0].idata["posterior"]["median"].sel(age_group="children")
    for place in np.searchsorted(median, [1.8, 2.3, 4, 15]):
        exact = mass[: place + 1].sum() / mass.sum()
        error = np.sqrt(exact * (1 - exact) / 1000)
        assert float((draws < np.sqrt(median[place] * median[place + 1])).mean()) == pytest.approx(exact, abs=3 * error)
