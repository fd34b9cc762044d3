"""Run NUTS on a compiled density."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from bayeshiv.arguments import flag, probability, settled_seed, whole_number
from bayeshiv.errors import DataError
from bayeshiv.limits import within_limit
from bayeshiv.numerics.threads import one_blas_thread
from bayeshiv.parallel import checked_executor
from bayeshiv.progress import working

if TYPE_CHECKING:
    from nutpie.compile_pymc import CompiledPyMCModel

_STATS = {
    "diverging": "diverging",
    "energy": "energy",
    "logp": "lp",
    "depth": "tree_depth",
    "maxdepth_reached": "reached_max_treedepth",
    "n_steps": "n_steps",
    "step_size": "step_size",
}


#: With no more parameters than this, a low-rank mass matrix can afford to follow even weak correlations.
_FEW_PARAMETERS = 20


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
    executor: Executor | None = None
    #: Whether a run that diverges or mixes slowly is made again. Not if the user chose the size of its steps.
    retry: bool = False
    #: The chains run this many times as long, and are thinned to `draws`.
    longer: int = 1

    @property
    def recorded(self) -> dict[str, Any]:
        """The settings that decide the draws."""
        return {name: value for name, value in vars(self).items() if name not in ("progress", "executor")}

    @classmethod
    def checked(cls, defaults: Mapping[str, Any], values: int, **given: Any) -> Settings:
        """From a user's arguments and the model's defaults, for a fit that stores `values` numbers a draw."""
        stated = {name: value for name, value in given.items() if value is not None}
        options = {"tune": 1000, "target_accept": 0.9, "draws": 1000, "chains": None, **defaults, **stated}
        options |= {
            "draws": whole_number("draws", options["draws"], least=10),
            "chains": whole_number("chains", options["chains"], least=1),
            "tune": whole_number("tune", options["tune"], least=10),
            "seed": settled_seed(options.get("seed")),
            "target_accept": probability("target_accept", options["target_accept"]),
            "executor": checked_executor(options.get("executor")),
            "progress": flag("progress", options.get("progress", False)),
            "retry": "target_accept" not in stated,
        }
        within_limit("chains", options["chains"], "Lower `chains`.")
        stored = (options["draws"] + options["tune"]) * options["chains"] * (values + len(_STATS))
        within_limit("stored values", stored, "Lower `draws`, `tune` or `chains`.")
        return cls(**options)

    def for_part(self, place: int) -> Settings:
        """The same with an independent seed, for one stratum or replicate."""
        return dataclasses.replace(self, seed=int(np.random.SeedSequence([self.seed, place]).generate_state(1)[0]))

    def for_task(self) -> Settings:
        """The same for a task that the executor runs. With none, tasks take turns, each on all local cores."""
        return dataclasses.replace(self, executor=None, progress=self.progress and self.executor is None)


def _nuts(compiled: CompiledPyMCModel, settings: Settings) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    import nutpie
    import pyarrow

    options = {name: value for name, value in settings.recorded.items() if name not in ("retry", "longer")}
    if settings.adaptation == "low_rank" and compiled.n_dim <= _FEW_PARAMETERS:
        options["mass_matrix_eigval_cutoff"] = 1.2
    with one_blas_thread(), working("Running chains", shown=not settings.progress):
        # Run in the background: nutpie's blocking mode would swallow Ctrl-C and return a partial trace.
        sampler = nutpie.sample(
            compiled, progress_bar=settings.progress, blocking=False, return_raw_trace=True, **options
        )
        try:
            trace = sampler.wait().get_arrow_trace()
        except RuntimeError as error:
            raise DataError(
                f"The sampler could not run ({str(error).splitlines()[0]}). "
                "Check that the priors allow values under which these data are possible."
            ) from error
        except BaseException:
            sampler.cancel()
            raise
    draws, statistics = ([pyarrow.record_batch(chain)[settings.tune :] for chain in part] for part in trace)
    free = [chain["free"].flatten().to_numpy().reshape(settings.draws, -1) for chain in draws]
    stats = {
        ours: np.array([chain[theirs].to_numpy(zero_copy_only=False) for chain in statistics])
        for theirs, ours in _STATS.items()
    }
    return np.array(free), stats | {"target_accept": np.full(stats["lp"].shape, settings.target_accept)}


def run_nuts(
    compiled: CompiledPyMCModel, settings: Settings, thin: int = 1
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The sampler's own vector and its statistics, led by (chain, draw). It keeps one draw in `thin`."""
    thin *= settings.longer
    settings = dataclasses.replace(settings, draws=settings.draws * thin)
    free, stats = _nuts(compiled, settings)
    if settings.retry and stats["diverging"].any():
        careful = 1 - (1 - settings.target_accept) / 4
        free, stats = _nuts(compiled, dataclasses.replace(settings, target_accept=careful, tune=2 * settings.tune))
    kept = {name: item[:, ::thin].copy() for name, item in stats.items()}
    for name in ("diverging", "reached_max_treedepth"):  # thinning must not hide these
        kept[name] = stats[name].reshape(settings.chains, -1, thin).any(axis=-1)
    return free[:, ::thin].copy(), kept


def check_compiled(found: np.ndarray, expected: np.ndarray) -> None:
    """The compiled function may have come from a cache, so NumPy has the last word."""
    if not np.allclose(found, expected, rtol=1e-6, atol=1e-4):
        raise RuntimeError(
            f"The compiled log-likelihood ({found[0]}) differs from NumPy's ({expected[0]}). "
            "Delete PyTensor's cache folder (~/.pytensor) and try again; if it persists, please report it."
        )
