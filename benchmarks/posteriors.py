"""Effective draws a second beside Stan, on the same data under the same priors."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from arviz_stats.base import array_stats
from scipy import stats

from . import examples, peer
from .cd4 import simulated_years
from .measure import best_seconds, profiled
from .results import Figure, duration, shown
from .scaling import posterior_gradient

#: Two estimates of a quantile agree if they are within this many Monte Carlo standard errors.
MOST_ERRORS = 4.0


@dataclass(frozen=True)
class Stan:
    """`kept` names the parameters that both sides are judged on."""

    program: str
    data: dict[str, Any]
    kept: list[str]
    adapt_delta: float = 0.8
    metric: str = "diag_e"
    #: The size of step that warm-up starts with.
    stepsize: float = 1.0
    chains: int = 4
    warmup: int = 500
    draws: int = 1000
    seeds: tuple[int, ...] = (1, 2, 3)
    #: Where its chains start, if not at our posterior median of those `kept`.
    start: dict[str, Any] | None = None


def _priors(model: Any) -> dict[str, Any]:
    """The numbers of our default priors, as Stan's data. A wrong form shows as a different posterior."""
    numbers: dict[str, list[list[float]]] = {}
    for slot in model.study.plans[None].slots:
        numbers.setdefault(slot.name, []).append(list(slot.prior.parameters.values()))
    return {f"{name}_prior": np.squeeze(found) for name, found in numbers.items()}


def _least_ess(draws: np.ndarray) -> float:
    """Of draws shaped (parameter, chain, draw)."""
    return min(float(array_stats.ess(item, method="bulk")) for item in draws)


def worst_gap(ours: np.ndarray, theirs: np.ndarray) -> float:
    """The largest difference in a 10%, 50% or 90% point of any parameter, in Monte Carlo standard errors."""
    return max(
        abs(np.quantile(one, prob) - np.quantile(other, prob))
        / float(np.hypot(*(array_stats.mcse(item, method="quantile", prob=prob) for item in (one, other))))
        for one, other in zip(ours, theirs, strict=True)
        for prob in (0.1, 0.5, 0.9)
    )


def _race(work: str, model: Any, stan: Stan, target: float) -> Figure:
    program = peer.compiled(stan.program)
    model.sample(draws=100, tune=50, chains=1, seed=0, progress=False)
    with profiled() as before:
        fits = [model.sample(seed=seed, progress=False) for seed in stan.seeds]
    runs = [fit._results["strata"][None] for fit in fits]
    ours = [np.concatenate([run["values"][name] for name in stan.kept], axis=-1).transpose(2, 0, 1) for run in runs]

    middle = {name: np.median(runs[0]["values"][name], axis=(0, 1)).squeeze() for name in stan.kept}
    settings = {name: getattr(stan, name) for name in ("kept", "chains", "warmup", "draws", "seeds")}
    control = {"adapt_delta": stan.adapt_delta, "metric": stan.metric, "stepsize": stan.stepsize}
    answers: Any = peer.run(
        "stan_sample",
        compiled=program,
        data=stan.data | _priors(model),
        start=stan.start or middle,
        control=control,
        **settings,
    )
    theirs = [np.array(answer["draws"]) for answer in answers]
    # Our side is so much shorter that a drift in the machine's speed would decide it, so it is timed after Stan too.
    with profiled() as after:
        for seed in stan.seeds:
            model.sample(seed=seed, progress=False)
    spent = {stage: (before[stage] + after[stage]) / 2 for stage in {*before, *after}}

    count, own = len(fits), fits[0]._results["settings"]
    ess, their_ess = (np.mean([_least_ess(draws) for draws in side]) for side in (ours, theirs))
    seconds = sum(spent.values()) / count
    their_seconds = np.mean([answer["seconds"] for answer in answers])
    # Stan's own clock for its chains leaves out R's work, but in some versions it is wall time.
    in_chains = np.mean([min(answer["seconds"], answer["chain_seconds"]) for answer in answers])
    rate, their_rate = ess / seconds, their_ess / their_seconds
    gap = worst_gap(np.concatenate(ours, axis=1), np.concatenate(theirs, axis=1))
    again = sum(run["stats"]["target_accept"].max() > own["target_accept"] for run in runs)
    accepts = f"{own['target_accept']}" + f" ({again} diverged and ran again, which the time includes)" * bool(again)
    detail = (
        f"Mean of {count} seed{'s' * (count > 1)}. Ours: ESS {shown(ess)} in {duration(seconds)}, from {own['chains']} "
        f"× {own['draws']:,} kept draws after {own['tune']:,} of warm-up, at a target acceptance of "
        f"{accepts}; {shown(np.mean([run['stats']['n_steps'].mean() for run in runs]))} gradients a draw, "
        f"of {shown(1e6 * best_seconds(posterior_gradient(model), number=200))} µs each; "
        f"divergences in all: {sum(int(run['stats']['diverging'].sum()) for run in runs)}. "
        f"Stan (`{stan.program}.stan`): ESS {shown(their_ess)} in {duration(their_seconds)}, from {stan.chains} × "
        f"{stan.draws:,} draws after {stan.warmup:,}, at {stan.adapt_delta} with `{stan.metric}`; "
        f"{shown(np.mean([answer['steps'] for answer in answers]))} gradients a draw; divergences in all: "
        f"{sum(answer['divergences'] for answer in answers)}. "
        f"Sampler against sampler, without either side's checks, the ratio is "
        f"{shown(ess * count / spent['NUTS'] / (their_ess / in_chains))}."
    )
    return Figure(
        work,
        f"{shown(rate)} ESS/s",
        f"Stan {shown(their_rate)} ESS/s",
        rate / their_rate,
        "≥",
        target,
        agrees=bool(gap < MOST_ERRORS),
        check=f"quantiles of {len(ours[0])} parameters differ by at most {gap:.1f} Monte Carlo errors",
        detail=detail,
        profile={stage: part / count for stage, part in spent.items()},
    )


def panel() -> list[Figure]:
    visits = examples.public("cav.csv")
    steps = visits.assign(
        gap=visits.groupby("PTNUM")["years"].diff().round(8), before=visits["state"].shift(fill_value=0)
    )
    pairs = steps.groupby(["gap", "before", "state"]).size().reset_index(name="count")
    gaps, pair_gap = np.unique(pairs["gap"], return_inverse=True)
    source, destination = np.transpose(examples.CAV_TRANSITIONS)
    data = {"living": 3, "moves": len(source), "source": source, "destination": destination}
    data |= {"gaps": len(gaps), "gap": gaps, "pairs": len(pairs), "pair_gap": pair_gap + 1}
    data |= {"before": pairs["before"], "after": pairs["state"], "count": pairs["count"]}
    stan = Stan("panel", data, ["rate"], chains=2, warmup=200, draws=500, seeds=(1,))
    return [_race("Panel posterior, cav.csv", examples.cav_model(visits), stan, 150)]


def doubly_censored() -> list[Figure]:
    table = examples.haemophilia().sort_values("dead_by")
    _, width, last_free, event_by = table.sub(table["last_negative"], axis=0).to_numpy().T
    event_by = event_by[np.isfinite(event_by)]
    data = {"subjects": len(table), "events": len(event_by), "width": width, "last_free": last_free}
    stan = Stan("latent_origins", data | {"event_by": event_by}, ["median", "shape"])
    return [_race("Doubly censored posterior, haemophilia", examples.windows_model(table), stan, 30)]


def plane() -> list[Figure]:
    cases = examples.transfusion()
    nodes, weights = np.polynomial.legendre.leggauss(24)
    half = examples.ORIGINS_UNTIL / 2
    data = {"cases": len(cases), "origin": cases["infection"], "delay": cases["induction"]}
    data |= {"observed_until": examples.OBSERVED_UNTIL, "nodes": len(nodes)}
    data |= {"node": half * (nodes + 1), "node_weight": half * weights}
    stan = Stan("plane", data, ["expected_cases", "growth_rate", "median", "shape"], 0.95, warmup=1000)
    return [_race("Poisson plane posterior, transfusion adults", examples.plane_model(cases), stan, 10)]


def back_calculation() -> list[Figure]:
    table = examples.dutch()
    start, end = table["start"].to_numpy(), table["end"].to_numpy()
    nodes, weights = np.polynomial.legendre.leggauss(40)
    infected = start[:, None] + (end - start)[:, None] * (nodes + 1) / 2
    cdf = stats.weibull_min(examples.INCUBATION["shape"], scale=examples.INCUBATION["scale"]).cdf
    diagnosed = (cdf(end[:, None, None] - infected) - cdf(start[:, None, None] - infected)) @ weights / 2
    data = {"periods": len(table), "count": table["diagnoses"].astype(int), "diagnosed": diagnosed}
    data |= {"log_exposure": np.log(table["population"] * (end - start))}
    stan = Stan("walk", data, ["walk_scale", "expected_cases", "infections"], 0.99, "dense_e", warmup=1000, draws=3000)
    return [_race("Back-calculation posterior, Dutch homosexual men", examples.counts_model(table), stan, 3)]


def cd4() -> list[Figure]:
    model = simulated_years(40)
    arrays, start = model.study.first.arrays, model.study.first.sampled_start()
    shared = ["time", "lengths", "is_step", "information", "infection_basis", "rate_basis", "start_basis", "settled"]
    counts = arrays["counts"].astype(int)
    data = {name: arrays[name] for name in [*shared, "stays", "stay_root", "history"]}
    data |= {"periods": len(counts), "strata": counts[:, :4], "early": counts[:, 4], "late": counts[:, 5]}
    data |= {f"{name}_steps": arrays[f"{name}_basis"].shape[1] for name in ("infection", "rate")}
    data |= {"steps": len(start["walk"]), "scales": len(start["walk_scale"]), "owner": arrays["owner"] + 1}
    data |= {"log_most_rate": arrays["most_rate"][0]}
    parameters, spreads = model.study.first.sampled(()), model.study.first.sampled_spreads()
    rows = np.hstack([spreads[item.name] for item in parameters])
    data |= {"centre": np.concatenate([item.domain.link(start[item.name]) for item in parameters])}
    data |= {"root": np.linalg.cholesky(rows.T @ rows), "priors": np.vstack(list(_priors(model).values()))}
    kept, origin = ["walk_scale", "overdispersion", "infections"], {"standard": np.zeros(rows.shape[1])}
    # From Stan's own first step, warm-up can throw a chain far out, where it stays and diverges at every draw.
    stan = Stan("cd4", data, kept, 0.95, stepsize=0.1, warmup=250, seeds=(1,), start=origin)
    return [_race("CD4 back-calculation posterior, 40 simulated years", model, stan, 3)]
