import ast
from pathlib import Path

import bayeshiv as bh
from bayeshiv.catalog import MODELS

PACKAGE = Path(bh.__file__).parent
LAYERS = {
    "numerics": 0,
    "files": 1,
    "families": 1,
    "datasets": 1,
    "inference": 2,
    "checks": 4,
    "reporting": 5,
    "cli": 6,
}
LAYERS |= dict.fromkeys(MODELS.values(), 3)


def test_imports_point_one_way():
    wrong = set()
    for path in PACKAGE.glob("*/*.py"):
        own = path.parent.name
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level == 2:
                other = (node.module or node.names[0].name).split(".")[0]
                knows_a_model = own in ("checks", "reporting", "cli") and other in MODELS.values()
                if LAYERS.get(other, -1) >= LAYERS[own] or knows_a_model:
                    wrong.add((own, other))
    assert wrong == {("competing_mortality", "staged_markov")}


def test_every_public_name_loads():
    assert all(getattr(bh, name) is not None for name in bh.__all__)
