"""Run NUTS on one stratum, compiling each form of model once in a process."""

from __future__ import annotations

import dataclasses
import threading
from collections import OrderedDict
from collections.abc import Hashable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ..arguments import flag, probability, settled_seed, whole_number
from ..errors import DataError
from ..limits import within_limit
from ..numerics import NUMPY
from .likelihood import Likelihood
from .parameters import Values
from .prior_plan import PriorPlan

if TYPE_CHECKING:
    from .target import Target

_STATS = {
    "diverging": "diverging",
    "energy": "energy",
    "logp": "lp",
    "depth": "tree_depth",
    "maxdepth_reached": "reached_max_treedepth",
    "n_steps": "n_steps",
    "step_size": "step_size",
}
_COMPILED: OrderedDict[Hashable, Any] = OrderedDict()
_MOST_COMPILED = 32
_COMPILING = threading.Lock()


@dataclass(frozen=True)
class Settings:
    draws: int
    chains: int
    seed: int
    tune: int
    target_accept: float
    progress: bool
    adaptation: str = "diag"
    maxdepth: int = 10

    @classmethod
    def checked(cls, likelihood: Likelihood, values: int, **given: Any) -> Settings:
        """From a user's arguments and the model's defaults, for a fit that stores `values` numbers a draw."""
        stated = {name: value for name, value in given.items() if value is not None}
        options = {"tune": 1000, "target_accept": 0.9, "draws": None, "chains": None, **likelihood.sampler, **stated}
        options |= {
            "draws": whole_number("draws", options["draws"], least=10),
            "chains": whole_number("chains", options["chains"], least=1),
            "tune": whole_number("tune", options["tune"], least=10),
            "seed": settled_seed(options.get("seed")),
            "target_accept": probability("target_accept", options["target_accept"]),
            "progress": flag("progress", options.get("progress", False)),
        }
        within_limit("chains", options["chains"], "Lower `chains`.")
        stored = (options["draws"] + options["tune"]) * options["chains"] * (values + len(_STATS))
        within_limit("stored values", stored, "Lower `draws`, `tune` or `chains`.")
        return cls(**options)

    def for_part(self, place: int) -> Settings:
        """The same with an independent seed, for one stratum or replicate."""
        return dataclasses.replace(self, seed=int(np.random.SeedSequence([self.seed, place]).generate_state(1)[0]))


def _compiled(target: Target) -> Any:
    import nutpie

    with _COMPILING:
        model, key = target.pymc()
        if key not in _COMPILED:
            _COMPILED[key] = nutpie.compile_pymc_model(model, var_names=["free"], freeze_model=False)
            if len(_COMPILED) > _MOST_COMPILED:
                _COMPILED.popitem(last=False)
        _COMPILED.move_to_end(key)
        compiled = _COMPILED[key]
    used = {variable.name for variable in compiled.shared_var_keys}
    return compiled.with_data(**{name: array for name, array in target.packed.flat.items() if name in used})


def run_chains(likelihood: Likelihood, plan: PriorPlan, settings: Settings) -> dict[str, Any]:
    """Sample, and return plain arrays led by (chain, draw).

    The keys are `values` and `log_prior` (by sampled name), `loglik`, `stats`, and `prior`: as many draws from
    the prior, as one chain.
    """
    import nutpie
    from threadpoolctl import threadpool_limits

    from .prior_math import draw_prior
    from .target import Target

    target = Target(likelihood, plan)
    prior = draw_prior(plan, likelihood.arrays, settings.chains * settings.draws, np.random.default_rng(settings.seed))
    start = target.start()
    compiled = dataclasses.replace(
        _compiled(target),
        initial_point_func=lambda seed: start + np.random.default_rng(seed).uniform(-0.7, 0.7, start.size),
    )
    options = dataclasses.asdict(settings)
    with threadpool_limits(1):
        # Run in the background: nutpie's blocking mode would swallow Ctrl-C and return a partial trace.
        sampler = nutpie.sample(
            compiled, progress_bar=options.pop("progress"), save_warmup=False, blocking=False, **options
        )
        try:
            trace = sampler.wait()
        except RuntimeError as error:
            raise DataError(
                f"The sampler could not run ({str(error).splitlines()[0]}). "
                "Check that the priors allow values under which these data are possible."
            ) from error
        except BaseException:
            sampler.cancel()
            raise
    values, log_prior = target.values(trace["posterior"]["free"].to_numpy())
    stats = {ours: trace["sample_stats"][theirs].to_numpy() for theirs, ours in _STATS.items()}
    return {
        "values": values,
        "log_prior": {item.name: log_prior[item.name] for item in plan.parameters if item.spread is None},
        "loglik": stats["lp"] - sum(term.sum(axis=-1) for term in log_prior.values()),
        "stats": stats,
        "prior": {name: value[None] for name, value in prior.items()},
    }


def working_values(likelihood: Likelihood, sampled: Values) -> Values:
    # Prior draws go far out, where a value rightly overflows to inf or 0.
    with np.errstate(over="ignore", divide="ignore"):
        return likelihood.natural(NUMPY, sampled, likelihood.arrays)
