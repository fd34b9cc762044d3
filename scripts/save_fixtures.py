"""Save one small fit of each kind for each model, with what it gives, as the fixtures of the current format.

Run it from the top folder, as `python -m scripts.save_fixtures`, when the format's number goes up or a model is added.
Fixtures that exist stay as they are: every later release must open them.
"""

import json
from pathlib import Path

import pymc as pm

from bayeshiv.notes import quietly
from bayeshiv.results.saving import FORMAT
from tests.examples import MODELS, small_model

#: One model for each class of extended posterior, with a quantity for a variable of the user's own.
EXTENDED = {"DoublyCensored": "shape", "PoissonPlane": "shape", "BackCalculation": "expected_cases"}


def main() -> None:
    folder = Path("tests") / "saved_fits" / f"format_{FORMAT}"
    folder.mkdir(parents=True, exist_ok=True)
    expected = json.loads((folder / "expected.json").read_text()) if any(folder.iterdir()) else {}
    for name in (name for name in MODELS if f"{name}_mle" not in expected):
        with quietly():
            model = small_model(name)
            posterior = model.sample(draws=20, chains=2, tune=200, seed=1, progress=False)
            fits = [posterior, model.mle()]
            if name != "CD4BackCalculation":
                fits.append(model.npmle(**({"step": 3.5} if name == "PoissonPlane" else {})))
            kinds = {fit.kind: fit for fit in fits}
            if name in EXTENDED:
                with pm.Model() as mine:
                    pm.Deterministic("doubled", 2 * model.attach(name="study")[EXTENDED[name]])
                kinds["extended"] = model.sample(20, 2, 1, tune=200, progress=False, pymc_model=mine, name="study")
        for kind, fit in kinds.items():
            path, curve = fit.save(folder / f"{name}_{kind}.nc"), fit.curve_names[0]
            expected[path.stem] = {
                "summary": fit.summary()[["estimate", "lower", "upper"]].to_dict(),
                "curve": curve,
                "estimates": fit.curve(curve, at=[1, 2])["estimate"].tolist(),
                "notes": [note.kind for note in fit.notes],
                "data": model.study.data_hash,
            }
    (folder / "expected.json").write_text(json.dumps(expected, indent=1) + "\n")


if __name__ == "__main__":
    main()
