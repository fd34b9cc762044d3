#!/bin/sh
# Install the wheel (or the given pip requirement) into a clean environment outside the checkout, and run an example there.
set -eu
python="$(pwd)/.venv/bin/python"
work="$(mktemp -d)"
trap 'rm -rf "$work"' EXIT
if [ $# -eq 0 ]; then
    "$python" -m pip wheel --quiet --no-deps --wheel-dir "$work" .
    set -- "$work"/bayeshiv-*.whl
fi
cd "$work"
"$python" -m venv env
env/bin/python -m pip install --quiet "$1"
env/bin/bayeshiv example transfusion
env/bin/bayeshiv run transfusion.toml
test -s results/transfusion/report.html
