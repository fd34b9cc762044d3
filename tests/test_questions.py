"""Contrasts, curves for a table of covariates, interactions and incomplete rows, in every model that has them."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import bayeshiv as bh
from bayeshiv.cli import main
from tests.examples import MODELS, posterior_of, small_model, study

REGRESSIONS = pytest.mark.parametrize(
    "name", [name for name in MODELS if not name.endswith(("BackCalculation", "Nowcast"))]
)
ARMS = {"a": np.array([0.4, 1.1, 1.1, 2.5, 0.2, 3.3, 0.9]), "b": np.array([0.7, 0.1, 0.3, 0.2, 0.6])}
TABLE = pd.DataFrame([(0.0, time, arm) for arm, times in ARMS.items() for time in times], columns=["o", "t", "arm"])


def arms(scale=1.0, **changes):
    table = TABLE.assign(t=scale * TABLE["t"])
    return bh.DoublyCensored(table, origin="o", event="t", family="exponential", **({"by": "arm"} | changes))


def exact_drop(rate_of_a):
    """The profile of two exponential rates, where a's is this function of b's."""

    def loglik(a, b):
        return sum(stats.expon.logpdf(ARMS[arm], scale=1 / rate).sum() for arm, rate in (("a", a), ("b", b)))

    best = optimize.minimize_scalar(
        lambda b: -loglik(max(rate_of_a(b), 1e-9), b), bounds=(1e-3, 30), options={"xatol": 1e-9}
    )
    return loglik(1 / ARMS["a"].mean(), 1 / ARMS["b"].mean()) + best.fun


@pytest.mark.parametrize("scale", [1.0, 1e4])
@pytest.mark.parametrize("kind", ["difference", "ratio"])
def test_an_mle_contrast_between_levels_is_the_exact_profile(kind, scale):
    found = arms(scale).mle().contrast("rate[a]", "rate[b]", kind, prob=0.9)
    a, b = (1 / times.mean() for times in ARMS.values())
    unit = 1 if kind == "ratio" else scale
    assert found["estimate"] * unit == pytest.approx(a / b if kind == "ratio" else a - b, rel=1e-5)
    for end in found[["lower", "upper"]] * unit:
        drop = exact_drop(lambda b, end=end: end * b if kind == "ratio" else end + b)
        assert drop == pytest.approx(stats.chi2.ppf(0.9, 1) / 2, abs=1e-3)
    assert found["p_value"] == pytest.approx(stats.chi2.sf(2 * exact_drop(lambda b: b), 1), rel=1e-3)


def test_an_mle_contrast_within_a_level_is_the_test_of_equal_rows():
    fit, tied = (
        small_model("StagedMarkov").mle(),
        small_model("StagedMarkov", equal=[["rate[1->2]", "rate[2->3]"]]).mle(),
    )
    found = fit.contrast("rate[1->2]", "rate[2->3]", "ratio")
    assert found["p_value"] == pytest.approx(stats.chi2.sf(2 * (fit.loglik - tied.loglik), 1), rel=1e-3)
    assert tied.contrast("rate[1->2]", "rate[2->3]").tolist() == [0, 0, 0, 1]


def test_a_contrast_with_an_unidentified_row_has_an_open_end():
    cases = bh.datasets.load("transfusion").query("age_group != 'elderly'")
    model = bh.PoissonPlane(cases, "infection", "induction", by="age_group", observed_until=8.5, origins_until=7.5)
    with pytest.warns(bh.NoteWarning, match=r"do not identify median\[adults\] − median\[children\]"):
        found = model.mle().contrast("median[adults]", "median[children]")
    assert 0 < found["lower"] < 4.6 and found["upper"] == np.inf and found["p_value"] < 0.05


def test_a_posterior_contrast_follows_the_conjugate_one(tmp_path):
    fit = arms(priors={"rate": bh.Prior("Gamma", alpha=2, beta=3)}).sample(2500, seed=1, progress=False)
    (alpha, beta), (other, rate) = ((2 + len(times), 3 + times.sum()) for times in ARMS.values())
    exact = stats.betaprime(alpha, other, scale=rate / beta)
    found = fit.contrast("rate[a]", "rate[b]", "ratio")
    np.testing.assert_allclose(found[["estimate", "lower", "upper"]], exact.ppf([0.5, 0.025, 0.975]), rtol=0.08)
    assert found["probability"] == pytest.approx(exact.sf(1), abs=0.025)
    assert bh.load(fit.save(tmp_path / "fit.nc")).contrast("rate[a]", "rate[b]", "ratio").equals(found)


@pytest.mark.parametrize("name", MODELS)
def test_every_posterior_has_contrasts(name):
    fit = posterior_of(name)
    a, b = fit.summary().index[2:4]
    assert fit.contrast(a, b)["estimate"] == pytest.approx(np.median(fit.draws(a) - fit.draws(b)))


@pytest.mark.parametrize(
    "arguments, message",
    [
        (("rate[a]", "rate[c]"), r"rate\[c\]"),
        (("rate[a]", "rate[a]"), "two different rows"),
        (("rate[a]", "rate[b]", "sum"), "kind of contrast"),
    ],
)
def test_a_wrong_contrast_gets_a_clear_error(arguments, message):
    with pytest.raises(bh.DataError, match=message):
        arms().mle().contrast(*arguments)


def test_a_ratio_of_signed_rows_and_a_nonparametric_contrast_are_refused():
    with pytest.raises(bh.DataError, match="can be negative"):
        small_model("PoissonPlane").mle().contrast("growth_rate", "shape", "ratio")
    with pytest.raises(bh.DataError, match="gives no contrasts"):
        small_model("BackCalculation").npmle().contrast("undiagnosed", "expected_cases")


def with_covariates(name):
    table, rng = study(name)[0], np.random.default_rng(2)
    unit = pd.factorize(table["person"])[0] if "person" in table else np.arange(len(table))
    table = table.assign(age=rng.normal(50, 10, len(table)).round()[unit], sex=rng.choice(["F", "M"], len(table))[unit])
    return table, {"likelihood": "truncated"} if name == "PoissonPlane" else {}


@REGRESSIONS
def test_an_interaction_is_the_product_of_its_columns(name, tmp_path):
    table, changes = with_covariates(name)
    by_hand = table.assign(**{"age:sex": table["age"] * (table["sex"] == "M")})
    fit, expected = (
        small_model(name, item, covariates=["age", "sex", "age:sex"], **changes).mle() for item in (table, by_hand)
    )
    assert fit.loglik == pytest.approx(expected.loglik, abs=1e-5)
    ours, theirs = (item.wald().filter(like="age:sex", axis=0) for item in (fit, expected))
    assert all(row.endswith("age:sex=M]") for row in ours.index) and "age:sex" in fit.tests().index
    np.testing.assert_allclose(ours["estimate"], theirs["estimate"], rtol=1e-3)
    man = {"age": 61, "sex": "M"}
    loaded = bh.load(fit.save(tmp_path / "fit.nc"))
    found = loaded.cdf_draws([2], 0, covariates=man)
    np.testing.assert_allclose(found, expected.cdf_draws([2], 0, covariates=man | {"age:sex": 61}), rtol=1e-3)


def test_an_interaction_needs_its_own_covariates():
    with pytest.raises(bh.DataError, match="list 'sex' in `covariates` too"):
        small_model("DoublyCensored", with_covariates("DoublyCensored")[0], covariates=["age", "age:sex"])


@REGRESSIONS
def test_incomplete_rows_are_left_out_with_a_note(name, tmp_path):
    table, changes = with_covariates(name)
    empty = table["person"].isin(["P03", "P10"]) if "person" in table else table.index.isin([3, 10])
    gappy = table.assign(sex=table["sex"].mask(empty))
    with pytest.raises(bh.DataError, match='missing="drop"'):
        small_model(name, gappy, covariates=["sex"], **changes)
    with pytest.warns(bh.NoteWarning, match=f"{empty.sum()} rows with an empty covariate left out"):
        fit = small_model(name, gappy, covariates=["sex"], missing="drop", **changes).mle()
    assert fit.loglik == pytest.approx(small_model(name, table[~empty], covariates=["sex"], **changes).mle().loglik)
    loaded = bh.load(fit.save(tmp_path / "fit.nc"))
    assert len(loaded.model.data) == len(table) and len(bh.rank_models({"made": fit, "loaded": loaded})) == 2
    with pytest.raises(bh.DataError, match="incomplete rows"):
        bh.rank_models({"sex": fit, "none": small_model(name, gappy, **changes).mle()})


def test_a_staged_model_keeps_a_last_visit_and_an_exact_entry_apart():
    table = with_covariates("StagedMarkov")[0]
    jumps = table.groupby("person")["stage"].diff() == 2
    table = table[~table["person"].isin(table["person"][jumps])]
    last, second = ~table["person"].duplicated(keep="last"), table.groupby("person").cumcount() == 1
    gaps = second & ~last & (table["person"] < "P20")
    gappy = table.assign(age=table["age"].mask(last | gaps))
    dated = table["person"].isin(table["person"][gaps & (table["stage"] == 2)])
    for exact, kept in (([], ~gaps), ([2], ~gaps & ~dated)):
        models = [
            small_model("StagedMarkov", item, covariates=["age"], missing="drop", exact_entry=exact)
            for item in (gappy, table[kept])
        ]
        values = {"rate": [0.4, 0.3], "hazard_ratio": 1.02}
        assert models[0].loglik(values) == pytest.approx(models[1].loglik(values))


def test_a_table_of_covariates_gives_a_curve_for_each_row():
    model = arms(by=None, covariates=["arm"])
    people = pd.DataFrame({"arm": ["b", "a"], "name": ["x", "y"]}, index=["second", "first"])
    trace = pd.DataFrame({"rate": np.linspace(0.5, 1, 20), "log_hazard_ratio": np.linspace(0.2, 1.5, 20)})
    posterior = model.posterior(trace.rename_axis("draw").to_xarray().expand_dims(chain=1))
    for fit in (model.mle(), posterior):
        found = fit.curve("survival", at=[1, 2], covariates=people)
        assert found["row"].tolist() == ["second", "second", "first", "first"]
        alone = fit.curve("survival", at=[1, 2], covariates={"arm": "b"})
        pd.testing.assert_frame_equal(found.drop(columns="row")[:2], alone)
        assert {"first", "second"} <= set(
            fit.plot("survival", at=[1, 2], covariates=people).get_legend_handles_labels()[1]
        )
    drawn = posterior.draws("survival", at=[2], covariates=people)
    np.testing.assert_allclose(
        drawn.sel(row="second", at=2)[0], np.exp(-2 * trace["rate"] * np.exp(trace["log_hazard_ratio"]))
    )
    for wrong, message in (
        (people.rename(columns={"arm": "Arm"}), "Arm"),
        (people.assign(arm=[None, "a"]), "'second'"),
        (people[:0], "one row or more"),
    ):
        with pytest.raises(bh.DataError, match=message):
            posterior.curve("survival", covariates=wrong)


def test_a_spec_puts_its_contrasts_in_the_report(tmp_path):
    TABLE.to_csv(tmp_path / "arms.csv", index=False)
    (tmp_path / "spec.toml").write_text(
        'model = "DoublyCensored"\ndata = "arms.csv"\n[arguments]\norigin = "o"\nevent = "t"\nfamily = "exponential"\n'
        'by = "arm"\n[[contrast]]\na = "median[a]"\nb = "median[b]"\nkind = "ratio"\n'
    )
    assert main(["run", str(tmp_path / "spec.toml"), "--no-posterior", "--out", str(tmp_path / "out")]) == 0
    table = pd.read_csv(tmp_path / "out" / "contrasts.csv")
    assert table["estimate"].item() == pytest.approx(ARMS["a"].mean() / ARMS["b"].mean(), rel=1e-4)
    assert "median[a] / median[b]" in (tmp_path / "out" / "report.html").read_text(encoding="utf-8")


def test_a_spec_asks_for_curves_of_covariates_and_subjects(tmp_path, capsys):
    TABLE.assign(t2=TABLE["t"].where(TABLE.index > 0)).to_csv(tmp_path / "arms.csv", index=False)

    def run(curves):
        head = 'model = "DoublyCensored"\ndata = "arms.csv"\n[arguments]\norigin = "o"\nevent = ["t", "t2"]\n'
        (tmp_path / "spec.toml").write_text(f'{head}family = "exponential"\ncovariates = ["arm"]\n{curves}')
        return main(["run", str(tmp_path / "spec.toml"), "--no-posterior", "--out", str(tmp_path / "out")])

    entry = '[[curve]]\nname = "survival"\nat = [1, 2]\n'
    for wrong, message in [("covariates.x = { Arm = 'a' }", "Arm"), ("covariates.arm = 'a'", "name each row")]:
        assert run(entry + wrong) == 2 and message in capsys.readouterr().err and not (tmp_path / "out").exists()
    assert run(f"{entry}covariates.old = {{ arm = 'a' }}\ncovariates.new = {{ arm = 'b' }}\n{entry}subject = 0") == 0
    rates = np.array([(len(ARMS["a"]) - 1) / ARMS["a"].sum(), 1 / ARMS["b"].mean()])
    rows, subject = (pd.read_csv(tmp_path / "out" / f"curve_{place}_survival.csv") for place in (1, 2))
    assert list(rows["row"]) == ["old", "old", "new", "new"]
    np.testing.assert_allclose(rows["estimate"], np.exp(-np.outer(rates, [1, 2])).ravel(), rtol=1e-3)
    np.testing.assert_allclose(subject["estimate"], np.exp(-rates[0] * np.array([1, 2])), rtol=1e-3)
