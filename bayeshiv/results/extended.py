"""The posterior of a study within a PyMC model of the user's own."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from functools import cached_property
from itertools import product
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from bayeshiv.core.layout import OBSERVED, Layout
from bayeshiv.core.likelihood import ROW_EFFECT
from bayeshiv.core.outputs import Quantity, RowDraws
from bayeshiv.core.parameters import Level, base_name
from bayeshiv.errors import DataError
from bayeshiv.mcmc.accuracy import mesh_error, mesh_notes, telling_draws
from bayeshiv.mcmc.diagnostics import convergence, convergence_notes
from bayeshiv.mcmc.runs import Run
from bayeshiv.notes import Note
from bayeshiv.numerics.domains import POSITIVE, REAL
from bayeshiv.progress import working
from bayeshiv.units import Times

from .fit import COLUMNS, Fittable
from .posterior import Posterior

if TYPE_CHECKING:
    import xarray as xr

_ADDITIONS = "This posterior is of your own PyMC model. The MLE lacks whatever you added or replaced there."
_NO_DENSITIES = (
    "The trace has no log_prior and log_likelihood groups, so how much rests on the prior was not checked. "
    "Add them with pm.stats.compute_log_prior and pm.compute_log_likelihood."
)


class ExtendedPosterior(Posterior):
    """It keeps the whole trace and none of the code. The user's own variables follow the model's rows."""

    _saved_as = "extended_posterior"
    additions = Note("extended", _ADDITIONS)

    def __init__(self, model: Fittable, results: Mapping[str, Any], notes: Iterable[Note] = ()) -> None:
        super().__init__(model, results, notes)
        if ROW_EFFECT in next(iter(results["strata"].values()))["values"]:
            self.study = model.study.with_row_effect()

    @classmethod
    @working("Reading the trace")
    def from_trace(cls, model: Fittable, idata: object, name: str | None, **sampled: Any) -> Self:
        """`sampled` is what our own sampler adds: its `settings`, the `priors` as text, and each mesh's `errors`."""
        from bayeshiv.mcmc.traces import check_same_model, has_row_effect, read_groups, read_values, trace_layout

        trace = read_groups(idata)
        study = model.study.with_row_effect() if has_row_effect(trace, name) else model.study
        layout = trace_layout(study, trace, name)
        values = read_values(layout, trace)
        check_same_model(layout, trace, values)
        shape = trace["posterior"].sizes["chain"], trace["posterior"].sizes["draw"]
        diverging = trace["sample_stats"].get("diverging") if "sample_stats" in trace else None
        runs: dict[Level, Run] = {}
        errors = sampled.pop("errors", {})
        for at, (level, likelihood) in enumerate(study.strata.items()):
            # The strata were sampled together, so their divergences are counted with the first.
            stats = {"diverging": np.zeros(shape, bool) if at or diverging is None else diverging.to_numpy()}
            runs[level] = {"values": values[at], "loglik": likelihood.loglik(values[at]), "stats": stats}
            if level not in errors:
                errors[level] = mesh_error(likelihood, likelihood.for_sampler(wide=True), telling_draws(values[at]))
        if "prior" in trace and set(trace["prior"].data_vars) >= {layout.prefix + name for name in values[0]} & set(
            trace["posterior"].data_vars
        ):
            for run, prior in zip(runs.values(), read_values(layout, trace, "prior"), strict=True):
                run |= {"prior": prior} if next(iter(prior.values())).size else {}
        stored = {group: dataset.to_dict(data="array") for group, dataset in trace.items()}
        fit = cls(model, {"strata": runs, "settings": {}, "name": name, "trace": stored, **sampled})
        fit.notes += [*fit._convergence_notes(), *fit._prior_notes(), *fit._own_notes()]
        fit.notes += [note for level, error in errors.items() for note in mesh_notes(error, level)]
        return fit

    @property
    def seed(self) -> int | None:
        """The seed that reproduces these draws; None if they came from another sampler."""
        return self._results["settings"].get("seed")

    @property
    def _trace(self) -> dict[str, xr.Dataset]:
        import xarray as xr

        return {group: xr.Dataset.from_dict(content) for group, content in self._results["trace"].items()}

    def _layout(self) -> Layout:
        from bayeshiv.mcmc.traces import trace_layout

        return trace_layout(self.study, self._trace, self._results["name"])

    def _groups(self, layout: Layout) -> dict[str, xr.Dataset]:
        groups, ours = self._trace, self._derived_groups(layout)
        for name, group in ours.items():
            if name in groups:
                drawn = {dim: groups[name][dim] for dim in ("chain", "draw") if dim in group.dims}
                same = all(len(own) == group.sizes[dim] for dim, own in drawn.items())
                new = group.drop_vars([key for key in group.variables if key in groups[name].data_vars])
                group = (
                    groups[name].merge(new.assign_coords(drawn), join="outer", compat="override")
                    if same
                    else groups[name]
                )
            groups[name] = group
        lead = {dim: groups["posterior"][dim] for dim in ("chain", "draw")}
        return groups | {name: groups[name].assign_coords(lead) for name in ("log_likelihood",) if name in groups}

    # The user's variables

    def _theirs(self, group: str) -> dict[str, xr.DataArray]:
        """The trace's variables that belong to no attached model."""
        trace, layout = self._trace, self._layout()
        observed = [str(name) for name in trace.get("observed_data", {})]
        attached = tuple(name.removesuffix(OBSERVED) for name in observed if name.endswith(f"::{OBSERVED}"))
        # `attach` leaves the names of the other quantities free, so a user's own `mean` is not the model's.
        free = {item.name for item in self.study.first.quantities() if not item.headline}
        free -= {
            name
            for item in self.study.first.working(self.study.first_plan.parameters)
            for name in (item.name, item.alias)
        }
        ours = {layout.prefix + name for name in layout.own - free}
        return {
            str(name): variable
            for name, variable in trace[group].data_vars.items()
            if base_name(name) not in ours and not str(name).startswith(attached) and variable.dtype.kind in "biuf"
        }

    def _compute_row_draws(self, prior: bool) -> RowDraws:
        found = super()._compute_row_draws(prior)
        for name, variable in self._theirs("prior" if prior else "posterior").items():
            cells = product(*(variable[dim].to_numpy() for dim in variable.dims[2:]))
            labels = tuple(", ".join(map(str, cell)) for cell in cells) if variable.ndim > 2 else None
            draws = variable.to_numpy().astype(float).reshape(*variable.shape[:2], -1)
            rows = Quantity(name, _needs_code, REAL, f"your variable {name}", labels=labels).rows(None)
            if any(row.name in found for row in rows):
                if all(row.name in found and _same(found[row.name][1], draws[..., row.place]) for row in rows):
                    continue
                name = f"your {name}"
            own = Quantity(name, _needs_code, POSITIVE if np.all(draws > 0) else REAL, name, labels=labels)
            found |= {row.name: (row, draws[..., row.place]) for row in own.rows(None)}
        return found

    def draws(self, name: str, at: Times | None = None, **options: Any) -> xr.DataArray:
        """As for any posterior. Your own variables keep their dimensions."""
        own = self._theirs("posterior") if at is None and not options else {}
        if name in own and name not in self._layout().own:
            return own[name]
        return super().draws(name, at, **options)

    def _variables(self) -> dict[str, xr.DataArray]:
        return super()._variables() | {str(name): item for name, item in self._trace["posterior"].data_vars.items()}

    def prior_summary(self, prob: float) -> pd.DataFrame:
        return super().prior_summary(prob) if self._has_prior else pd.DataFrame(columns=COLUMNS, dtype=float)

    def prior_lines(self) -> dict[str, str]:
        return self._results.get("priors") or {"All": "those of the PyMC model that the trace came from"}

    # Diagnostics

    @cached_property
    def convergence(self) -> pd.DataFrame:
        return pd.DataFrame.from_dict(
            {name: convergence(draws) for name, (_, draws) in self.row_draws().items()}, "index"
        )

    def _convergence_notes(self) -> list[Note]:
        table, others = self.convergence, {}
        for name, variable in self._trace["posterior"].data_vars.items():
            if not any(base_name(row) == name for row in table.index) and not str(name).endswith(ROW_EFFECT):
                columns = np.moveaxis(variable.to_numpy().astype(float).reshape(*variable.shape[:2], -1), -1, 0)
                own = pd.DataFrame(map(convergence, columns))
                others[name] = {"r_hat": own["r_hat"].max(), **own[["ess_bulk", "ess_tail"]].min()}
        divergences = sum(int(run["stats"]["diverging"].sum()) for run in self.runs.values())
        everything = pd.DataFrame.from_dict(table.to_dict("index") | others, "index")
        return convergence_notes(everything, divergences, list(table.index))

    @cached_property
    def _densities(self) -> tuple[np.ndarray, np.ndarray] | None:
        """Our sampler's own totals, or the sums of the trace's groups."""
        trace, kinds = self._trace, ("log_prior", "log_likelihood")
        latent = {self._layout().prefix + item.name for item in self.study.first_plan.parameters if item.spread}
        if all(f"total_{kind}" in trace.get("sample_stats", {}) for kind in kinds):
            prior, likelihood = (trace["sample_stats"][f"total_{kind}"].to_numpy() for kind in kinds)
        elif all(kind in trace for kind in kinds):
            shape = trace["posterior"].sizes["chain"], trace["posterior"].sizes["draw"]
            prior, likelihood = (
                sum(
                    (
                        item.to_numpy().reshape(*shape, -1).sum(axis=-1)
                        for name, item in trace[kind].items()
                        if name not in latent
                    ),
                    np.zeros(shape),
                )
                for kind in kinds
            )
        else:
            return None
        return prior, likelihood

    def log_densities(self, level: Level) -> tuple[np.ndarray, np.ndarray]:
        if self._densities is None:
            raise DataError(_NO_DENSITIES)
        return self._densities

    @property
    def has_densities(self) -> bool:
        return self._densities is not None

    def _prior_notes(self) -> list[Note]:
        return super()._prior_notes() if self.has_densities else [Note("left_out", _NO_DENSITIES)]

    def _refits(self, priors: object, prob: float, executor: object) -> pd.DataFrame:
        raise DataError(
            "Refitting needs the code of your PyMC model, which a fit does not keep. "
            "Change the priors in that model, and sample it again."
        )

    def method_text(self) -> str:
        source = "The model was extended in PyMC."
        if self._results["settings"]:
            return f"{source} {Posterior.method_text(self)}"
        chains, draws = next(iter(self.runs.values()))["loglik"].shape
        return (
            f"The posterior was read from another sampler's trace, of {chains} chains of {draws:,} draws. "
            "Its estimates are medians, with equal-tailed credible intervals."
        )


def _same(ours: np.ndarray, theirs: np.ndarray) -> bool:
    return ours.shape != theirs.shape or np.allclose(ours, theirs, rtol=1e-6)


def _needs_code(values: object) -> np.ndarray:
    raise DataError("Your own variables need the code of your PyMC model, which a fit does not keep.")
