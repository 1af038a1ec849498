#!/bin/sh
# Make a virtual environment with fem-pickle and a binary DOLFINx in it.
#   scripts/setup.sh FOLDER PIP-ARGUMENTS...
# PYTHON names the interpreter; otherwise one is looked for on PATH, in pyenv and in uv.
set -eu
project=$(cd "$(dirname "$0")/.." && pwd)
venv=$1
shift

suits() {
    "$1" -c 'import sys, ensurepip, venv; sys.exit(sys.version_info < (3, 12))' 2>/dev/null
}

candidates() {
    printf '%s\n' python3.12 python3.13 python3.14 python3
    pyenv_root=$(pyenv root 2>/dev/null || echo "${PYENV_ROOT:-$HOME/.pyenv}")
    printf '%s\n' "$pyenv_root"/versions/3.1[2-9]*/bin/python
    uv python find --no-project '>=3.12' 2>/dev/null || true
}

if [ "$(uname -sm)" != "Linux x86_64" ]; then
    echo "The binary DOLFINx is for Linux x86-64. See docs/install.md for conda and Spack." >&2
    exit 1
fi
if [ -n "${PYTHON:-}" ]; then
    suits "$PYTHON" || { echo "PYTHON=$PYTHON is not Python 3.12 or later with venv." >&2; exit 1; }
elif suits "$venv/bin/python"; then
    PYTHON=
else
    PYTHON=$(candidates | while read -r each; do suits "$each" && echo "$each" && break; done || true)
    if [ -z "$PYTHON" ]; then
        echo "No Python 3.12 or later with venv was found. Install one, for example with" >&2
        echo "  uv python install 3.12    or    pyenv install 3.12    or    apt install python3-venv" >&2
        echo "or name it: make setup PYTHON=/path/to/python3.12" >&2
        exit 1
    fi
fi

[ -z "$PYTHON" ] || "$PYTHON" -m venv "$venv"
echo "Installing into $venv; this takes about a minute."
"$venv/bin/python" -m pip install --quiet --constraint "$project/constraints.txt" "$@"
# pip leaves an editable install's source as it is, and Python may be told never to cache it.
"$venv/bin/python" -m compileall -q "$project/fem_pickle"
# Numba compiles the kernels once and caches them.
"$venv/bin/python" -c 'import fem_pickle.api.public, fem_pickle.fields.covariances.vecchia, fem_pickle.numerics.lu.kernels'
