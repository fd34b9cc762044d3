"""Save one small fit of each kind for each model, with what it gives, as the fixtures of the current format.

Run it from the top folder, as `python -m scripts.save_fixtures`, when the format's number goes up or a model or a kind
of fit is added. Fixtures that exist stay as they are: every later release must open them.
"""

import json
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import pymc as pm

import bayeshiv as bh
from bayeshiv.notes import quietly
from bayeshiv.results.saving import FORMAT
from tests.examples import MODELS, in_sites, small_model

#: One model for each class of extended posterior, with a quantity for a variable of the user's own.
EXTENDED = {"DoublyCensored": "shape", "PoissonPlane": "shape", "BackCalculation": "expected_cases"}
#: The options under which a fit stores something more: the model, the kinds of fit, and the arguments.
OPTIONS = {
    "pooled": ("DoublyCensored", ["posterior"], {"by": "site", "pool": True}),
    "group_effects": ("DoublyCensored", ["posterior", "mle"], {"group_effects": "site"}),
    "spline": ("DoublyCensored", ["posterior", "mle"], {"family": "spline", "knots": 3}),
    "phases": ("StagedMarkov", ["mle"], {"phases": {1: 2}, "fixed": {"late_pace[1]": 1, "late_share[1->2]": 1}}),
    "assumed": (
        "BackCalculation",
        ["posterior", "mle"],
        {"by": "site", "incubation": {"mean_stay": [bh.Prior.between(2, 4)]}},
    ),
}
_SHORT = {"draws": 20, "chains": 2, "tune": 200, "seed": 1, "progress": False}


def _fit(name: str, kind: str, arguments: dict[str, Any]) -> Any:
    model = small_model(name, in_sites(name, 2) if "site" in arguments.values() else None, **arguments)
    if kind == "extended":
        with pm.Model() as mine:
            pm.Deterministic("doubled", 2 * model.attach(name="study")[EXTENDED[name]])
        return model.sample(**_SHORT, pymc_model=mine, name="study")
    if kind == "npmle":
        return model.npmle(**({"step": 3.5} if name == "PoissonPlane" else {}))
    return model.sample(**_SHORT) if kind == "posterior" else model.mle()


def _fixtures() -> Iterator[tuple[str, Callable[[], Any]]]:
    for name in MODELS:
        kinds = ["posterior", "mle", *["npmle"] * (name != "CD4BackCalculation"), *["extended"] * (name in EXTENDED)]
        yield from ((f"{name}_{kind}", partial(_fit, name, kind, {})) for kind in kinds)
    for option, (name, kinds, arguments) in OPTIONS.items():
        yield from ((f"{name}_{option}_{kind}", partial(_fit, name, kind, arguments)) for kind in kinds)


def main() -> None:
    folder = Path("tests") / "saved_fits" / f"format_{FORMAT}"
    folder.mkdir(parents=True, exist_ok=True)
    expected = json.loads((folder / "expected.json").read_text()) if any(folder.iterdir()) else {}
    for stem, make in ((stem, make) for stem, make in _fixtures() if stem not in expected):
        with quietly():
            fit = make()
        fit.save(folder / f"{stem}.nc")
        expected[stem] = {
            "summary": fit.summary()[["estimate", "lower", "upper"]].to_dict(),
            "curve": fit.curve_names[0],
            "estimates": fit.curve(fit.curve_names[0], at=[1, 2])["estimate"].tolist(),
            "notes": [note.kind for note in fit.notes],
            "data": fit.model.study.data_hash,
        }
    (folder / "expected.json").write_text(json.dumps(expected, indent=1) + "\n")


if __name__ == "__main__":
    main()
