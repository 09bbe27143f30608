#!/bin/sh
# Installs the last commit as a user would, from a built wheel and from a git URL, each with the
# `binary` extra in a new environment outside the checkout, and runs the README's example in both.
#
#   docker/test-install.sh [PAGE]    the example is the first Python block of PAGE (README.md)
#
# PYTHON names the interpreter, 3.12 or later and without FEniCSx beside it (default: python3).
set -eu
root=$(CDPATH='' cd -- "$(dirname -- "$0")/.." && pwd)
page=${1:-$root/README.md}

fail() { echo "test-install: $*" >&2; exit 1; }

[ -f "$page" ] || fail "$page is not a file."
example=$(awk '/^```/ && found { exit } found; /^```python/ { found = 1 }' "$page")
[ -n "$example" ] || fail "$page has no Python block."
python=${PYTHON:-python3}
"$python" -c 'import sys; sys.exit(sys.version_info < (3, 12))' ||
    fail "the FEniCSx wheel needs Python 3.12 or later: set PYTHON."
unset PYTHONPATH

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
trap 'exit 130' INT TERM
"$python" -m venv "$work/wheel"
"$python" -m venv "$work/git"
git clone --quiet "$root" "$work/source"
cd "$work"
printf '%s\n' "$example" >example.py

# Installs a requirement into one of the environments, and runs the example on 1 and 2 ranks.
try() {
    echo "== $2"
    "$1/bin/python" -m pip install --quiet "$2"
    "$1/bin/python" -c 'import sys, pgd_fenicsx; assert pgd_fenicsx.__file__.startswith(sys.prefix)'
    "$1/bin/python" example.py
    "$1/bin/mpiexec" -n 2 "$1/bin/python" example.py </dev/null
}

wheel/bin/python -m pip wheel --quiet --no-deps --wheel-dir dist ./source
try "$work/wheel" "$(echo dist/*.whl)[binary]"
git/bin/python -m pip install --quiet --upgrade pip # older ones refuse "name @ git+file:///"
try "$work/git" "pgd-fenicsx[binary] @ git+file://$work/source"
echo "Both installations run the example."
