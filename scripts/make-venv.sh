#!/bin/sh
# Creates the virtual environment $1 with Python 3.12 or later, unless a working one is there.
set -eu
venv=$1

# A pyenv shim can exist and still fail, so every candidate is run.
suitable() { "$1" -c 'import sys; sys.exit(sys.version_info < (3, 12))' >/dev/null 2>&1; }

try() {
    suitable "$1" || return 0
    # Debian's Python can lack the ensurepip module; then the next candidate gets its turn.
    if "$1" -m venv --clear "$venv" >/dev/null 2>&1; then
        echo "Created $venv with $("$venv/bin/python" --version)"
        exit 0
    fi
}

if suitable "$venv/bin/python" && "$venv/bin/python" -m pip --version >/dev/null 2>&1; then exit 0; fi

for name in ${PYTHON:+"$PYTHON"} python3.12 python3.13 python3.14 python3 python; do try "$name"; done

pyenv_root=${PYENV_ROOT:-$(pyenv root 2>/dev/null || echo "${HOME:-}/.pyenv")}
for python in "$pyenv_root"/versions/*/bin/python3; do try "$python"; done

if command -v uv >/dev/null 2>&1; then
    rm -rf "$venv"
    uv venv --seed --python 3.12 "$venv" && exit 0
fi

echo "bayeshiv needs Python 3.12 or later with its venv module. None was found on PATH or among" >&2
echo "pyenv's versions, and uv is absent or could not download one. Install it, or name it:" >&2
echo "    make demo PYTHON=/path/to/python3.12" >&2
exit 1
