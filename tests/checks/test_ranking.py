import arviz as az
import numpy as np
import pandas as pd
import pytest

import bayeshiv as bh

RNG = np.random.default_rng(0)
TABLE = pd.DataFrame({"o": 0.0, "t": np.round(3 * RNG.weibull(2, 150), 1) + 0.1, "z": RNG.integers(2, size=150)})


def model(table=TABLE, **arguments):
    return bh.DoublyCensored(table, origin="o", event="t", **arguments)


@pytest.fixture(scope="module")
def posteriors():
    return {family: model(family=family).sample(seed=1, progress=False) for family in ("lognormal", "weibull")}


def test_the_ranking_agrees_with_arviz_and_finds_the_true_family(posteriors):
    table = bh.rank_models(posteriors)
    theirs = az.compare({name: fit.idata for name, fit in posteriors.items()}, round_to="none")
    theirs["dse"] *= np.sqrt(150 / 149)  # ArviZ divides this variance by n, and that of elpd by n − 1
    assert table.index.tolist() == ["weibull", "lognormal"] == theirs.index.tolist()
    np.testing.assert_allclose(
        table[["elpd", "elpd_se", "diff_se", "weight"]], theirs[["elpd", "se", "dse", "weight"]], atol=0.02
    )
    assert table.at["weibull", "aic"] == model(family="weibull").mle().aic


def test_subjects_line_up_when_models_merge_rows_differently(posteriors):
    split = model(family="weibull", by="z").sample(seed=1, progress=False)
    table = bh.rank_models({"pooled": posteriors["weibull"], "split": split})
    # The split is noise, so each subject is predicted almost alike; mismatched subjects would give about 12.
    assert table["diff_se"].max() < 3


def test_an_outlier_gets_a_pareto_warning():
    fit = model(pd.DataFrame({"o": 0.0, "t": [1, 1.1, 0.9, 1.05, 0.95, 1.02, 40]}), family="lognormal").sample(
        seed=1, progress=False
    )
    with pytest.warns(bh.NoteWarning, match="Pareto k is above 0.7.*1 subject"):
        assert bh.rank_models({"m": fit}).at["m", "high_pareto_k"] == 1


def test_other_data_or_another_outcome_is_refused():
    first = model().mle()
    for other, why in [(model(TABLE.head(100)), "data differ"), (model(observed_until=30), "`observed_until`")]:
        with pytest.raises(bh.DataError, match=why):
            bh.rank_models({"a": first, "b": other.mle()})
    assert list(bh.rank_models({"a": first, "b": model(covariates=["z"]).mle()}).columns) == ["aic", "aic_diff"]
    with pytest.raises(bh.DataError, match="takes posteriors"):
        bh.average({"a": first})


def test_an_average_carries_the_doubt_about_the_family(tmp_path):
    # Follow-up ends early, so the two fit alike within the data and part beyond it.
    early = TABLE.assign(end=TABLE["t"].where(TABLE["t"] < 1.5), t=TABLE["t"].clip(upper=1.5))
    fits = {
        family: bh.DoublyCensored(early, origin="o", event=("t", "end"), family=family).sample(seed=1, progress=False)
        for family in ("weibull", "lognormal")
    }
    mixed = bh.average(fits, method="pseudo_bma")
    assert mixed.weights.sum() == pytest.approx(1) and mixed.weights.min() > 0.1
    assert list(mixed.summary().index) == ["median", "mean"]
    band = mixed.curve("survival", at=[6]).iloc[0]
    below = [np.mean(1 - fit.cdf_draws([6], 4000, seed=0) <= band["estimate"]) for fit in fits.values()]
    assert mixed.weights @ below == pytest.approx(0.5, abs=0.01) and np.ptp(below) > 0.5
    with pytest.raises(bh.DataError, match="what a model's sample"):
        fits["weibull"].model.mle().profile("median", "shape").plot(posterior=mixed)
    loaded = bh.load(mixed.save(tmp_path / "average.nc"))
    pd.testing.assert_frame_equal(loaded.summary(), mixed.summary())
    assert "pseudo-bma" in bh.report(loaded, path=tmp_path / "average.html").read_text(encoding="utf-8")
