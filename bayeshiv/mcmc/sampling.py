"""Sample a study's posterior. Its strata share nothing, so each runs by itself."""

from __future__ import annotations

from typing import Any

import numpy as np

from bayeshiv.core.likelihood import select
from bayeshiv.core.parameters import Level, Values
from bayeshiv.core.study import Study
from bayeshiv.parallel import run_each

from .accuracy import ACCURACY, ATTEMPTS, joined, mesh_error, telling_draws
from .nuts import Settings, check_compiled, run_nuts

#: Plain arrays led by (chain, draw): `values` and `log_prior` by sampled name, `loglik`, `stats`, and `prior`, which
#: is as many draws from the prior, as one chain. `mesh_error` is there if the sampler's likelihood has a mesh.
type Run = dict[str, Any]


def checked_settings(study: Study, **given: Any) -> Settings:
    """From a user's arguments and the study's defaults."""
    size = sum(parameter.size for plan in study.plans.values() for parameter in plan.parameters)
    return Settings.checked(study.first.sampler, size, **given)


def prior_values(study: Study, count: int, rng: np.random.Generator) -> dict[Level, Values]:
    """Working values drawn from the prior, shape (count, size)."""
    from .prior_math import draw_prior

    return {
        level: item.working_values(draw_prior(study.plans[level], item.arrays, count, rng))
        for level, item in study.strata.items()
    }


def run_strata(study: Study, settings: Settings) -> dict[Level, Run]:
    tasks = [(study.alone(level), settings.for_part(at).for_task()) for at, level in enumerate(study.strata)]
    return dict(zip(study.strata, run_each(run_chains, tasks, settings.executor), strict=True))


def run_chains(study: Study, settings: Settings) -> Run:
    """For a study of one stratum. Where a mesh turns out too coarse for the draws, it samples again on a finer one."""
    exact, seen = study.first, None
    for _ in range(ATTEMPTS):
        fixed = exact.for_sampler(seen)
        run = _run_once(study.alone(None, fixed), settings)
        if fixed is exact:
            break
        draws = telling_draws(exact.working_values(run["values"]), *run["values"].values(), run["loglik"])
        run["mesh_error"] = mesh_error(exact, fixed, draws)
        if run["mesh_error"] < ACCURACY:
            break
        seen = joined(seen, draws)
    return run


def _run_once(study: Study, settings: Settings) -> Run:
    from .coordinates import Coordinates
    from .prior_math import draw_prior
    from .target import compile_stratum

    likelihood, plan = study.first, study.first_plan
    coordinates = Coordinates(likelihood, plan)
    prior = draw_prior(plan, likelihood.arrays, settings.chains * settings.draws, np.random.default_rng(settings.seed))
    free, stats = run_nuts(compile_stratum(study, coordinates), settings)
    values, log_prior, loglik = coordinates.read(free, stats["lp"])
    check_compiled(loglik[:, -1], likelihood.loglik(likelihood.working_values(select(values, (slice(None), -1)))))
    return {
        "values": values,
        "log_prior": {item.name: log_prior[item.name] for item in plan.parameters if item.spread is None},
        "loglik": loglik,
        "stats": stats,
        "prior": {name: value[None] for name, value in prior.items()},
    }
