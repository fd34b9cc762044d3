"""Save one small fit of each kind for each model, with what it gives, as the fixtures of the current format.

Run it from the top folder, as `python -m scripts.save_fixtures`, only when the format's number goes up. The fixtures
of earlier formats stay as they are: every later release must open them.
"""

import json
from pathlib import Path

from bayeshiv.notes import quietly
from bayeshiv.results.saving import FORMAT
from tests.examples import MODELS, small_model


def main() -> None:
    folder, expected = Path("tests") / "saved_fits" / f"format_{FORMAT}", {}
    folder.mkdir(parents=True)
    for name in MODELS:
        with quietly():
            model = small_model(name)
            posterior = model.sample(draws=20, chains=2, tune=200, seed=1, progress=False)
            fits = [posterior, model.mle(), model.npmle(**({"step": 3.5} if name == "PoissonPlane" else {}))]
        for fit in fits:
            path, curve = fit.save(folder / f"{name}_{fit.kind}.nc"), fit.curve_names[0]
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
