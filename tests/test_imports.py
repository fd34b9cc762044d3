"""The package's shape. import-linter holds its layers; pyproject.toml lists them."""

import ast
from collections import defaultdict
from graphlib import TopologicalSorter
from pathlib import Path

import grimp
import pytest

import bayeshiv as bh
from bayeshiv.catalog import MODELS
from tests.examples import small_model

PACKAGE = Path(bh.__file__).parent


def test_no_file_lies_on_an_import_circle():
    """Imports inside functions and for types count too."""
    graph = grimp.build_graph("bayeshiv", cache_dir=None)
    imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
    assert len(list(TopologicalSorter(imports).static_order())) == len(list(PACKAGE.rglob("*.py")))


def test_no_package_reads_anothers_private_names():
    defined, read = defaultdict(set), []
    for path in PACKAGE.rglob("*.py"):
        folders = path.relative_to(PACKAGE).parts[:-1]
        package = folders[: 2 if folders[:1] == ("models",) else 1]
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.FunctionDef):
                defined[node.name].add(package)
            elif isinstance(node, ast.Name | ast.Attribute) and isinstance(node.ctx, ast.Store):
                defined[getattr(node, "id", None) or node.attr].add(package)
            elif isinstance(node, ast.Attribute) and ast.unparse(node.value) not in ("self", "cls", "super()"):
                read.append((node.attr, package, path.name))
            elif isinstance(node, ast.ImportFrom) and (node.module or "").startswith("bayeshiv"):
                read += [(item.name, package, path.name) for item in node.names]
    private = [item for item in read if item[0].startswith("_") and not item[0].endswith("__")]
    assert [(name, file) for name, package, file in private if defined[name] and package not in defined[name]] == []


@pytest.mark.parametrize("folder", MODELS.values())
def test_each_model_has_the_same_files(folder):
    wanted = {"model.py", "generative.py", "likelihood.py", "report.py", "numerics"}
    own = {"scheme.py", "outputs.py", "published.py"}
    wanted |= own if folder == "competing_mortality" else {"data.py", "study.py", "simulate.py", "npmle.py"}
    wanted -= {"npmle.py"} if folder == "cd4" else set()
    assert wanted <= {path.name for path in (PACKAGE / "models" / folder).iterdir()}


def test_every_public_name_loads():
    assert all(getattr(bh, name) is not None for name in bh.__all__)
    assert callable(bh.doubly_censored.fit_masses)


def test_a_notebook_offers_only_the_public_names():
    def offered(item):
        return " ".join(name for name in dir(item) if not name.startswith("_"))

    model = small_model("DoublyCensored")
    assert offered(model) == (
        "attach coords data loglik mle notes npmle plot_prior_predictive posterior pymc_model sample simulate unit"
    )
    assert offered(model.mle()) == (
        "aic bootstrap cdf_draws contrast curve goodness_of_fit kind loglik model notes plot profile save summary "
        "table tests unit wald"
    )
