#!/bin/sh
# Install the wheel (or the given pip requirement) into a clean environment outside the checkout.
# There, check every example and run one.
set -eu
python="$(pwd)/.venv/bin/python"
specs="$(pwd)/models"
work="$(mktemp -d)"
trap 'rm -rf "$work"' EXIT
if [ $# -eq 0 ]; then
    "$python" -m pip wheel --quiet --no-deps --wheel-dir "$work" .
    set -- "$work"/bayeshiv-*.whl
fi
cd "$work"
"$python" -m venv env
env/bin/python -m pip install --quiet "$1"
for spec in "$specs"/*.toml; do
    env/bin/bayeshiv example "$(basename "$spec" .toml)"
    env/bin/bayeshiv check "$(basename "$spec")" >/dev/null
done
env/bin/bayeshiv run transfusion.toml
test -s results/transfusion/report.html
