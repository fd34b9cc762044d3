"""Recorded gradients, against differences of the same likelihoods in plain NumPy. The data are simulated."""

import math

import numpy as np
import pandas as pd
import pytest

import bayeshiv as bh
from bayeshiv.components.group_effects import GroupEffects
from bayeshiv.core.likelihood import Likelihood
from bayeshiv.families import FAMILIES
from bayeshiv.mle.surface import Surface
from bayeshiv.models.doubly_censored import likelihood as windows
from bayeshiv.notes import quietly
from bayeshiv.numerics.tape import NotTraceable, trace


def table(rows=40):
    rng = np.random.default_rng(0)
    origin, delay = rng.uniform(0, 5, rows), 0.2 + 3 * rng.weibull(2, rows)
    width, gap = (rng.uniform(0.1, 1, rows) * (rng.random(rows) < 0.7) for _ in range(2))
    columns = {"first": origin, "last": origin + width, "well": origin + delay + width / 2}
    frame = pd.DataFrame(columns | {"x": rng.normal(size=rows), "clinic": np.arange(rows) % 5})
    return frame.assign(ill=frame["well"] + gap, delay=delay)


def windows_model(family, **options):
    data = table()
    data.loc[:5, "ill"] = np.nan if "observed_until" not in options else data["ill"]
    return bh.DoublyCensored(data, ("first", "last"), ("well", "ill"), family, **options)


def plane_model(family, origin="first", **options):
    return bh.PoissonPlane(table(), origin, "delay", family=family, observed_until=14, **options)


DESIGNS = {
    "windows": lambda family: windows_model(family, covariates=["x"]),
    "growth": lambda family: windows_model(family, origin_model="growth", observed_until=14),
    "estimated": lambda family: windows_model(family, origin_model="estimated", origin_bins=3),
    "plane": lambda family: plane_model(family, ("first", "last"), intensity="quadratic"),
    "pinned": lambda family: plane_model(family, cdf_at_horizon=0.9, death_rate=0.1),
    "grid": lambda family: plane_model(family, step=0.25, counts="negative_binomial"),
}


def assert_exact(likelihood):
    surface = Surface(likelihood)
    point = surface.start + np.random.default_rng(1).uniform(-0.3, 0.3, surface.size)
    assert likelihood.value_and_gradient(surface.values(point)) is not None
    value, gradient = surface.value_and_gradient(point)
    # A stencil of the fourth order, which is far more accurate than the tolerance.
    heights = surface.loglik(point + 1e-3 * np.array([-2, -1, 1, 2])[:, None, None] * np.eye(surface.size))
    np.testing.assert_allclose(value, surface.loglik(point), rtol=1e-10)
    np.testing.assert_allclose(gradient, np.array([1, -8, 8, -1]) @ heights / 12e-3, rtol=2e-6, atol=2e-5)


@pytest.fixture(autouse=True)
def _on_few_rows_too(monkeypatch):
    monkeypatch.setattr(Likelihood, "prefers_tape", lambda *_: True)
    with quietly():
        yield


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("family", FAMILIES)
def test_every_family_has_an_exact_gradient_in_every_design(family, design):
    assert_exact(DESIGNS[design](family).study.first)


def test_a_free_delay_and_free_levels_have_one():
    assert_exact(plane_model("free", step=1, intensity="random_walk").study.first)


def test_a_gradient_that_is_recorded_a_chunk_at_a_time_is_the_same(monkeypatch):
    monkeypatch.setattr(windows, "_MOST_RECORDED", 1)
    assert_exact(DESIGNS["growth"]("loglogistic").study.first)


@pytest.mark.parametrize("function", [np.sin, np.asarray, np.sort])
def test_an_operation_with_no_rule_is_refused_and_not_taken_for_a_constant(function):
    with pytest.raises(NotTraceable):
        trace(lambda values: function(values["x"]), {"x": np.ones(2)})


@pytest.mark.parametrize("function", [np.sum, np.cumsum, lambda x: math.exp(x[0]), lambda x: np.clip(1.0, min=x)])
def test_a_call_in_a_form_with_no_rule_is_refused_too(function):
    with pytest.raises(NotTraceable):
        trace(lambda values: function(values["x"]), {"x": np.ones(2)})


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (lambda x: np.concatenate((x, 2 * x, [1.0])), [3, 3]),
        (lambda x: x[..., (0, 0, 1)], [2, 1]),
        (lambda x: np.clip(x, x, 5.0), [1, 1]),
        (lambda x: x * (3 if x[:1] else 1), [1, 1]),
    ],
    ids=["a tuple", "a repeated place", "a tie", "a branch on 0"],
)
def test_slopes_in_awkward_forms(function, expected):
    result, pullback = trace(lambda values: function(values["x"]), {"x": np.array([0.0, 2.0])})
    assert pullback(np.ones(result.shape))["x"].tolist() == expected


def panel_model(kind, **options):
    rng = np.random.default_rng(0)
    stage = np.minimum(1 + np.cumsum(rng.random((30, 4)) < [0, 0.4, 0.4, 0.4], axis=1), 2).ravel()
    visits = pd.DataFrame({"subject": np.arange(30).repeat(4), "time": np.tile([0, 1, 2.5, 4], 30), "state": stage})
    visits = visits.assign(clinic=visits["subject"] % 5, count=rng.normal(-2 * stage))
    return kind(visits, subject="subject", time="time", group_effects="clinic", **options)


@pytest.mark.parametrize(
    "build",
    [
        lambda: windows_model("weibull", covariates=["x"], group_effects="clinic"),
        lambda: plane_model("lognormal", group_effects="clinic"),
        lambda: panel_model(bh.StagedMarkov, transitions=[(1, 2), (2, 1)], marker="count"),
        lambda: panel_model(bh.CompetingMortality, state="state"),
    ],
)
def test_group_effects_are_integrated_out_of_the_gradient_too(build, monkeypatch):
    monkeypatch.setattr(GroupEffects, "_count", lambda *_: 41)
    assert_exact(build().study.first)
