"""The treatment era, against closed forms and against people simulated one by one."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, special, stats

import bayeshiv as bh
from bayeshiv.models.backcalculation.numerics.gumbel import moment_match, pathway_cdf

pytestmark = pytest.mark.filterwarnings("ignore::bayeshiv.NoteWarning")


def positive_gumbel(location, scale, rng):
    law = stats.gumbel_r(location, scale)
    return law.ppf(rng.uniform(law.cdf(0), 1))


def test_sum_of_two_gumbels_is_the_bessel_form():
    # Far from 0 the cut-off takes nothing away.
    found = pathway_cdf(20 + np.array([0.0, 1, 3]), np.array([10.0, 10]), 1.0)
    np.testing.assert_allclose(found, [0.279732, 0.516536, 0.852888], atol=5e-7)


def test_moment_match_keeps_mean_and_variance():
    matched, legs = stats.gumbel_r(*moment_match(np.array([3.0, 5, 9]), 2.0)), stats.gumbel_r([3, 5, 9], 2)
    assert matched.mean() == pytest.approx(legs.mean().sum())
    assert matched.var() == pytest.approx(legs.var().sum())


@pytest.mark.parametrize("exact", [True, False])
def test_no_mass_on_negative_times(exact):
    cdf = pathway_cdf(np.array([-5.0, 0, 500]), np.array([-1.0, 0.5, 1]), 3.0, exact)
    np.testing.assert_allclose(cdf, [0, 0, 1], atol=1e-9)


def test_staged_mixture_matches_simulated_people(build):
    """Each person has a threshold, and starts treatment when the share for their stage first passes it."""
    stay, entry, late = np.array([3.0, 2, 1.5]), [0.6, 0.3, 0.1], np.array([0.3, 0.5, 0.8])
    pathways = [{"share": 0.6, "legs": [[6, 4, 1]]}, {"share": 0.3, "legs": [1, 2]}]
    treated = {"uptake": [[3.5, list(late / 4)], [6, list(late)]], "pathways": pathways, "scale": 1.5}
    incubation = {"mean_stay": stay, "entry": entry, "primary": 0.4}
    matrix = build([0] * 12, incubation=incubation, treatment={"classes": {"drug": treated}}).study.first.matrix

    rng, size = np.random.default_rng(1), 200_000
    for cohort in (0, 3, 7):
        now, first = cohort + rng.random(size) + rng.exponential(0.4, size), rng.choice(3, size, p=entry)
        threshold, pathway, diagnosed = rng.random(size), rng.random(size), np.full(size, np.nan)
        for stage in range(3):
            offered = np.interp(threshold, [late[stage] / 4, late[stage]], [3.5, 6], right=np.inf)
            leaves = np.where(first <= stage, now + rng.exponential(stay[stage], size), now)
            starts = np.isnan(diagnosed) & (first <= stage) & (offered < leaves)
            direct, *legs = (positive_gumbel(np.full(size, at), 1.5, rng) for at in ([6, 4, 1][stage], 1, 2))
            wait = np.select([pathway < 0.6, pathway < 0.9], [direct, sum(legs)], np.inf)
            diagnosed, now = np.where(starts, np.maximum(now, offered) + wait, diagnosed), leaves
        shares = np.histogram(np.where(np.isnan(diagnosed), now, diagnosed), np.arange(13))[0] / size
        assert np.all(np.abs(shares - matrix[:, cohort]) <= 4 * np.sqrt(matrix[:, cohort] / size))


def test_treatment_changes_nothing_before_it_begins_or_at_no_uptake(build, dutch, haart):
    def matrix(**arguments):
        return build(dutch.query("risk_group == 'others'"), incubation="cd4", **arguments).study.first.matrix

    untreated, treated = matrix(), matrix(treatment={"classes": {"haart": haart}})
    np.testing.assert_allclose(treated[:16], untreated[:16], atol=1e-8)
    assert np.all(treated[20, :18] < 0.8 * untreated[20, :18])
    nobody = {"classes": {"haart": haart | {"uptake": {1996: 0}, "location": 5}}}
    for extra in ({}, {"kappa": 0}):
        np.testing.assert_allclose(matrix(treatment=nobody | extra), untreated, atol=1e-8)


def test_two_equal_classes_are_one(build):
    def matrix(*shares):
        classes = {
            f"drug {at}": {"uptake": [[2, x / 2], [5, x]], "location": 6, "scale": 2} for at, x in enumerate(shares)
        }
        return build([0] * 10, incubation={"mean_stay": [1] * 6}, treatment={"classes": classes}).study.first.matrix

    np.testing.assert_allclose(matrix(0.2, 0.5), matrix(0.7), atol=1e-12)


def test_down_weighting_has_the_papers_weights_and_loses_no_mass(build):
    def matrix(location):
        classes = {"haart": {"uptake": {4: 0.4}, "location": location, "scale": 1}}
        return build([0] * 60, treatment={"classes": classes, "kappa": 0.1}).study.first.matrix

    i, j = np.indices((60, 60))
    weights = np.where(i < 4, 1, np.where(j < 4, 0.6 * np.exp(0.1 * (j - i)), 0.6))
    np.testing.assert_allclose(matrix(location=1000), weights * build([0] * 60).study.first.matrix, atol=1e-9)
    np.testing.assert_allclose(matrix(location=8).sum(axis=0)[:10], 1, atol=1e-8)


@settings(max_examples=15)
@given(
    shares=st.lists(st.floats(0, 0.5), min_size=8, max_size=8),
    location=st.floats(-5, 30),
    scale=st.floats(0.01, 20),
    begins=st.floats(-3, 12),
    kappa=st.none() | st.floats(0, 3),
)
def test_probabilities_stay_probabilities(build, shares, location, scale, begins, kappa):
    shares = np.reshape(shares, (2, 2, 2))[..., : 2 if kappa is None else 1].tolist()
    classes = {
        name: {"uptake": [[begins, early], [begins + 2, late]], "pathways": [{"legs": [location, 1]}], "scale": scale}
        for name, (early, late) in zip("ab", shares, strict=True)
    }
    model = build([0] * 10, incubation={"mean_stay": [1, 0.5]}, treatment={"classes": classes, "kappa": kappa})
    matrix = model.study.first.matrix
    assert matrix.min() >= 0 and matrix.sum(axis=0).max() <= 1 + 1e-9 and not np.triu(matrix, 1).any()


def test_aic_prefers_the_classes_that_made_the_counts(build):
    two = {"haart": {"uptake": {14: 0.3}, "location": 30, "scale": 5}}
    three = two | {"pre_haart": {"uptake": {8: 0.5}, "location": 9, "scale": 2}}
    for true, false in [(two, three), (three, two)]:
        model = build([0] * 22, incubation="cd4", unit="years", treatment={"classes": true})
        table = model.simulate({"infections": 5000 * np.exp(-(((np.arange(22) - 5) / 4) ** 2)) + 500}, seed=1)
        assert model._changed(table).mle().aic < model._changed(table, treatment={"classes": false}).mle().aic - 10


@pytest.fixture(scope="module")
def clinic():
    """Simulated people: whether they are on treatment, and the year within which each of two legs ends."""
    rng, size = np.random.default_rng(2), 3000
    people = pd.DataFrame({"year": rng.integers(5, 12, size), "stage": rng.integers(1, 3, size)})
    people["treated"] = rng.binomial(1, special.expit(-2 + 0.5 * np.minimum(people.year - 5, 4) + people.stage - 1))
    people["leg"] = rng.choice(["direct", "switch"], size)
    time = positive_gumbel(np.where(people.leg == "direct", 7, 3) - 2 * (people.stage - 1), 2.5, rng)
    return people.assign(after=np.minimum(np.floor(time), 10), by=np.where(time < 10, np.ceil(time), np.nan))


def test_cohort_regressions(build, clinic, tmp_path):
    clinic.to_csv(tmp_path / "clinic.csv", index=False)
    data = {"data": tmp_path / "clinic.csv", "stage": "stage"}
    uptake = data | {"time": "year", "treated": "treated", "until": 9}
    pathways = [{"share": 0.7, "legs": ["direct"]}, {"share": 0.3, "legs": ["switch", "direct"]}]
    era = {
        "times": data | {"time": ("after", "by"), "leg": "leg"},
        "classes": {"a": {"uptake": uptake, "pathways": pathways}},
    }
    fit = build([0, 2, 5, 9, 14, 15, 12, 9, 9, 8], incubation={"mean_stay": [3, 2]}, treatment=era).mle()
    parts = dict(iter(fit.table("treatment").groupby("part")))
    shares, times = parts["a uptake regression"], parts["times regression"]
    for table, truth in [(shares, [-2, 0.5, 1]), (times, [7, 3, -2, 2.5])]:
        assert np.all(np.abs(table["value"] - truth) < 3 * table["se"]) and table["se"].max() < 0.2

    design = np.column_stack([np.ones(len(clinic)), np.minimum(clinic.year - 5, 4), clinic.stage - 1])
    chance = special.expit(design @ shares["value"])
    np.testing.assert_allclose(design.T @ (clinic.treated - chance), 0, atol=1e-3)
    information = design.T @ (design * (chance * (1 - chance))[:, None])
    np.testing.assert_allclose(shares["se"], np.sqrt(np.diag(np.linalg.inv(information))), rtol=1e-4)

    def loss(x):
        law = stats.gumbel_r(np.where(clinic.leg == "direct", x[0], x[1]) + x[2] * (clinic.stage - 1), x[3])
        return -np.log((law.sf(clinic.after) - law.sf(clinic.by.fillna(np.inf))) / law.sf(0)).sum()

    np.testing.assert_allclose(times["value"], optimize.minimize(loss, [7, 3, -2, 2.5]).x, atol=1e-3)

    assert any("taken as known" in note.message for note in fit.notes)
    fit.save(tmp_path / "fit.nc")
    (tmp_path / "clinic.csv").unlink()
    pd.testing.assert_frame_equal(bh.load(tmp_path / "fit.nc").summary(), fit.summary())


def test_a_cohort_that_separates_is_refused(build, clinic):
    uptake = {"data": clinic.assign(treated=(clinic.year > 8) * 1), "time": "year", "treated": "treated"}
    with pytest.raises(bh.DataError, match="does not determine"):
        build([0] * 5, treatment={"kappa": 0, "classes": {"a": {"uptake": uptake, "location": 1, "scale": 1}}})


def test_later_survival_applies_to_later_diagnoses(build):
    era = {"kappa": 0, "survival": [0, 0, 1], "classes": {"a": {"uptake": {3: 0.1}, "location": 9, "scale": 1}}}
    fit = build([0, 3, 9, 20, 30, 35, 30], treatment=era, survival=[1]).mle()
    diagnoses = fit.curve("diagnoses")["estimate"]
    np.testing.assert_allclose(fit.curve("deaths")["estimate"], [*diagnoses[:3], 0, 0, *diagnoses[3:5]])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"uptake": [[1996, 11]]}, "between 0 and 1"),
        ({"uptake": [[1999, 0.1], [1996, 0.2]]}, "must rise"),
        ({"uptake": 0.4}, "pairs"),
        ({"location": [1, 2]}, "each of the 4 stages"),
        ({"location": None}, "either `location`"),
        ({"location": "direct"}, "Unknown leg"),
        ({"location": None, "pathways": [{"legs": [1]}, {"legs": [2]}]}, "add up to 2"),
        ({"scale": 0}, "above 0"),
        ({"scal": 1}, "Did you mean 'scale'"),
    ],
)
def test_bad_class(build, men, haart, changes, message):
    with pytest.raises(bh.DataError, match=message):
        build(men, incubation="cd4", treatment={"classes": {"haart": haart | changes}})


def test_bad_era(build, men, haart):
    with pytest.raises(bh.DataError, match="cannot exceed 1"):
        build(men, incubation="cd4", treatment={"classes": dict.fromkeys("abc", haart)})
    with pytest.raises(bh.DataError, match="needs `kappa`"):
        build(men, treatment={"classes": {"haart": haart}})
    with pytest.raises(bh.DataError, match="continuous time"):
        build([1, 2], incubation=[1], treatment={"classes": {"haart": haart}})
    with pytest.raises(bh.DataError, match="must be a mapping"):
        build(men, treatment=3)
