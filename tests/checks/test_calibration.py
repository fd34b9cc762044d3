from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import bayeshiv as bh
from bayeshiv.checks.replicates import _drawn_truth
from bayeshiv.checks.uniformity import rank_ecdf, simultaneous_band, uniformity_p
from tests.examples import small_model
from validation.designs import DESIGNS


def calibrate(model, replicates, **options):
    return bh.calibrate(
        model, replicates, seed=1, draws=200, tune=200, progress=False, executor=ThreadPoolExecutor(1), **options
    )


QUICK = ("PoissonPlane", "DoublyCensored", "CompetingMortality", "BackCalculation")


@pytest.mark.parametrize("name", [x if x in QUICK else pytest.param(x, marks=pytest.mark.slow) for x in DESIGNS])
def test_every_model_is_calibrated(name):
    result = calibrate(DESIGNS[name].model(), 24)
    assert set(result.summary()["verdict"]) == {"ok"} and result.failed <= 2
    assert "log_likelihood" in result.ranks and len(result.plot().axes) == len(result.summary())


def test_pooled_levels_have_their_common_rows_ranked():
    assert {"population[median]", "between_sd[median]"} < set(calibrate(DESIGNS["pooling"].model(), 2).ranks)


def test_what_a_posterior_holds_at_an_estimate_is_drawn_from_its_prior():
    """`cohort` is independent normal values, whose standard deviation has the prior LogNormal(log 0.1, 0.7)."""
    model, rng = DESIGNS["Nowcast"].model(), np.random.default_rng(0)
    logs = [np.log(_drawn_truth(model, rng)[0][None]["cohort"].std()) for _ in range(100)]
    assert np.mean(logs) == pytest.approx(np.log(0.1), abs=0.25) and np.std(logs) == pytest.approx(0.7, abs=0.15)


def test_a_fixed_truth_is_fitted_with_the_priors_that_a_user_would_get(monkeypatch):
    design, seen, remade = DESIGNS["PoissonPlane"], [], bh.PoissonPlane.remade

    def recording(self, data, **arguments):
        seen.append(again := remade(self, data, **arguments))
        return again

    monkeypatch.setattr(bh.PoissonPlane, "remade", recording)
    calibrate(design.model(default_priors=True), 1, at=design.truth)
    assert seen and not seen[0].study.priors


class IgnoresTruncation(bh.PoissonPlane):
    """Simulates the real study, and then fits it as if observation had gone on for long after."""

    def remade(self, data, **arguments):
        return super().remade(data, **arguments, observed_until=200, origins_until=self.study.setup.plane.until)


def test_a_likelihood_that_ignores_truncation_fails():
    right = DESIGNS["PoissonPlane"].model()
    with pytest.warns(bh.NoteWarning, match="ranks of .*median.* are not uniform"):
        result = calibrate(IgnoresTruncation(right.data, **right.study.arguments), 24)
    assert result.verdict == "not calibrated"


def test_a_fixed_truth_gives_bias_and_coverage_for_three_intervals():
    design = DESIGNS["PoissonPlane"]
    result = calibrate(design.model(), 24, at=design.truth)
    median = result.summary().loc["median"]
    assert median.index.tolist() == ["posterior", "wald", "profile"]
    np.testing.assert_allclose(median["truth"], design.truth["median"])
    assert (median["coverage_95"] > 0.75).all() and median["coverage_50"].between(0.2, 0.8).all()
    assert (median["median_bias"].abs() < 0.2 * design.truth["median"]).all()


def test_failed_replicates_are_counted_and_shown():
    model = small_model("PoissonPlane", priors={"expected_cases": bh.Prior.between(0.1, 10)})
    with pytest.warns(bh.NoteWarning, match="could not be fitted.*no rows"):
        result = calibrate(model, 10)
    assert result.failed == sum(result.failures.values()) == 10 - len(result.ranks) > 0
    assert result.verdict == "inconclusive" and f"{result.failed} failed" in repr(result)


def test_the_uniformity_test_keeps_its_level_and_has_power():
    rng = np.random.default_rng(1)
    uniform = rng.integers(100, size=(600, 150))
    lower, upper = simultaneous_band(150)
    inside = [np.all((lower <= rank_ecdf(ranks)) & (rank_ecdf(ranks) <= upper)) for ranks in uniform]
    assert np.mean(inside) == pytest.approx(0.95, abs=0.027)
    assert np.mean([uniformity_p(ranks) < 0.2 for ranks in uniform[:200]]) == pytest.approx(0.2, abs=0.085)
    assert uniformity_p((100 * rng.beta(0.5, 0.5, 150)).astype(int)) < 0.001
