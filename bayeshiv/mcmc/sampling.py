"""Sample a study's posterior. Strata that share nothing run apart."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from bayeshiv.components.group_effects import GroupEffects
from bayeshiv.core.likelihood import select
from bayeshiv.core.parameters import Level, Values
from bayeshiv.core.study import Study
from bayeshiv.limits import within_limit
from bayeshiv.parallel import run_each

from .accuracy import ACCURACY, ATTEMPTS, joined, mesh_error, telling_draws
from .nuts import Settings, check_compiled, run_nuts
from .rescue import rescued
from .runs import Run

#: How much the levels differ mixes about half as fast as anything else.
_THIN_TOGETHER = 2
_MOST_FOR_LOW_RANK = 200


def checked_settings(study: Study, **given: Any) -> Settings:
    """From a user's arguments and the study's defaults."""
    size = sum(parameter.size for plan in study.plans.values() for parameter in plan.parameters)
    own = dict(study.first.sampler)
    if study.hierarchy is not None:
        own |= study.first.unbent_sampler if study.pool is not None else {}
        own |= {"tune": max(own.get("tune", 1000), 600), "target_accept": max(own.get("target_accept", 0), 0.9)}
        # A low-rank mass matrix costs more than it gains here, but for the steps of a few walks.
        if not any(item.spread for item in study.first_plan.parameters) or size > _MOST_FOR_LOW_RANK:
            own["adaptation"] = "diag"
    if any(item.name in study.first.held for item in study.first_plan.parameters):  # sampled, they make funnels
        own |= {"tune": max(own.get("tune", 1000), 400), "target_accept": 0.97}
    settings = Settings.checked(own, size, **given)
    if isinstance(study.first, GroupEffects):  # each draw gives each row an effect
        within_limit("stored values", settings.chains * settings.draws * len(study.first.codes), "Lower `draws`.")
    return settings


def prior_draws(study: Study, count: int, rng: np.random.Generator) -> tuple[Values, dict[Level, Values]]:
    """What pooled levels have in common, and each level's working values, drawn from the prior: (count, size)."""
    from .joint import Joint
    from .prior_math import draw_prior

    common: Values = {}
    if study.hierarchy is None:
        drawn = [draw_prior(study.plans[level], item.arrays, count, rng) for level, item in study.strata.items()]
    else:
        common, drawn = Joint.of(study.hierarchy, study.strata, study.plans).draw_prior(count, rng)
    pairs = zip(study.strata.items(), drawn, strict=True)
    return common, {level: item.working_values(own) for (level, item), own in pairs}


def prior_values(study: Study, count: int, rng: np.random.Generator) -> dict[Level, Values]:
    return prior_draws(study, count, rng)[1]


def run_strata(study: Study, settings: Settings, thin: int, kept: Mapping[Level, Run]) -> dict[Level, Run]:
    """It keeps one draw in `thin`. Strata that share nothing are not run if they have a run in `kept`."""
    if study.hierarchy is not None:
        return _on_fine_meshes(study, lambda fixed: _run_together(fixed, settings, max(thin, _THIN_TOGETHER)))
    places = {level: at for at, level in enumerate(study.strata) if level not in kept}
    tasks = [(study.alone(level), settings.for_part(at).for_task(), thin) for level, at in places.items()]
    runs = dict(zip(places, run_each(run_chains, tasks, settings.executor), strict=True))
    return {level: kept.get(level) or runs[level] for level in study.strata}


def run_chains(study: Study, settings: Settings, thin: int = 1) -> Run:
    """For a study of one stratum."""
    return _on_fine_meshes(study, lambda fixed: [_run_once(fixed, settings, thin)])[None]


def _on_fine_meshes(study: Study, run: Callable[[Study], list[Run]]) -> dict[Level, Run]:
    """Where a mesh turns out too coarse for the draws, sample again on a finer one."""
    seen: dict[Level, Values] = {}
    for _ in range(ATTEMPTS):
        forms = {level: item.for_sampler(seen.get(level)) for level, item in study.strata.items()}
        runs = dict(zip(forms, run(replace(study, strata=forms)), strict=True))
        for level, exact in ((level, item) for level, item in study.strata.items() if item is not forms[level]):
            own = runs[level]
            draws = telling_draws(exact.working_values(own["values"]), *own["values"].values(), own["loglik"])
            own["mesh_error"], seen[level] = mesh_error(exact, forms[level], draws), joined(seen.get(level), draws)
        if all(own.get("mesh_error", 0) < ACCURACY for own in runs.values()):
            break
    return runs


def _run_together(study: Study, settings: Settings, thin: int) -> list[Run]:
    from .joint import Joint, run_joint

    assert study.hierarchy is not None
    return run_joint(Joint.of(study.hierarchy, study.strata, study.plans), settings, thin)


def _run_once(study: Study, settings: Settings, thin: int) -> Run:
    from .coordinates import Coordinates
    from .prior_math import draw_prior
    from .target import compile_stratum

    likelihood, plan = study.first, study.first_plan
    coordinates = Coordinates(likelihood, plan, likelihood.bent)
    prior = draw_prior(plan, likelihood.arrays, settings.chains * settings.draws, np.random.default_rng(settings.seed))
    compiled = compile_stratum(study, coordinates)
    nuts = run_nuts(compiled, settings, thin)
    free, stats = (metropolis := rescued(compiled, *nuts, settings)) or nuts
    values, log_prior, loglik = coordinates.read(free, stats["lp"])
    check_compiled(loglik[:, -1], likelihood.loglik(likelihood.working_values(select(values, (slice(None), -1)))))
    return {
        "values": values,
        "log_prior": {item.name: log_prior[item.name] for item in plan.parameters if item.spread is None},
        "loglik": loglik,
        "stats": stats,
        "thin": thin,
        "metropolis": metropolis is not None,
        "prior": {name: value[None] for name, value in prior.items()},
    }
