#!/bin/sh
# Run the tests in a clean environment that has exactly the lower bound of every dependency and extra.
# Arguments go to pytest.
set -eu
work="$(mktemp -d)"
trap 'rm -rf "$work"' EXIT
.venv/bin/python - > "$work/lowest.txt" <<'END'
import tomllib

from packaging.requirements import Requirement

with open("pyproject.toml", "rb") as file:
    project = tomllib.load(file)["project"]
extras = [line for name, lines in project["optional-dependencies"].items() if name != "dev" for line in lines]
for requirement in map(Requirement, project["dependencies"] + extras):
    (bound,) = (item.version for item in requirement.specifier if item.operator == ">=")
    print(f"{requirement.name}=={bound}")
END
.venv/bin/python -m venv "$work/env"
"$work/env/bin/python" -m pip install --quiet --constraint "$work/lowest.txt" --editable ".[dev]"
"$work/env/bin/python" -m pip freeze | grep -iE "^($(sed 's/==.*//' "$work/lowest.txt" | paste -sd '|'))=="
"$work/env/bin/python" -m pytest -q -n 2 --dist loadfile "$@"
