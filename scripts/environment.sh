#!/bin/sh
# Print the path of a Python that can run this checkout, setting one up if need be.
# Arguments are extras to install as well, such as "test".
set -eu
cd "$(dirname "$0")/.."

recent='import sys; sys.exit(sys.version_info < (3, 12))'
sees_dolfinx='import importlib.util, sys; sys.exit(not importlib.util.find_spec("dolfinx"))'
can_build='import setuptools, sys; sys.exit(int(setuptools.__version__.split(".")[0]) < 77)'
has_dolfinx='
from mpi4py import MPI
import dolfinx, sys
if sys.version_info < (3, 12) or not dolfinx.__version__.startswith("0.11."):
    sys.exit(f"It is DOLFINx {dolfinx.__version__} on Python {sys.version.split()[0]}, "
             "and we need 0.11 on 3.12 or newer.")'

complete() { "$1" scripts/installed.py $extras >/dev/null 2>&1; }
target() { echo ".[$(echo "$@" | tr ' ' ',')]" | sed 's/\[\]//'; }
extras="$*"

for name in python python3; do
    if why=$("$name" -c "$has_dolfinx" 2>&1); then
        python=$("$name" -c 'import sys; print(sys.executable)')
        if ! complete "$python"; then
            echo "Installing this checkout into the active environment, $python" >&2
            pins=$(mktemp)
            trap 'rm -f "$pins"' EXIT
            "$python" scripts/conda_pins.py >"$pins"
            # With a setuptools at hand, nothing has to be downloaded to build the checkout.
            build=$("$python" -c "$can_build" 2>/dev/null && echo --no-build-isolation || true)
            if ! "$python" -m pip install --quiet --constraint "$pins" $build \
                --editable "$(target $extras)" >&2; then
                [ ! -s "$pins" ] || echo "pip may not replace conda's packages." \
                    "If one is in the way, update it with conda." >&2
                exit 1
            fi
        fi
        echo "$python"
        exit
    elif "$name" -c "$sees_dolfinx" >/dev/null 2>&1; then
        echo "$(command -v "$name") has a DOLFINx that cannot be used:" >&2
        echo "${why:-It crashed without a word.}" | sed 's/^/  /' >&2
        break
    fi
done

python="$PWD/.venv/bin/python"
if ! "$python" -m pip --version >/dev/null 2>&1; then
    if [ "$(uname -sm)" != "Linux x86_64" ]; then
        echo "The DOLFINx wheel is for Linux x86-64 only. On this machine use conda:" >&2
        echo "  conda env create -f environment.yml && conda activate tfd-fenicsx" >&2
        exit 1
    fi
    pyenv_root=$(pyenv root 2>/dev/null || echo "${PYENV_ROOT:-$HOME/.pyenv}")
    made=
    # Run each candidate: a pyenv shim can exist and still fail.
    for name in python3.13 python3.12 python3 python python3.14 python3.15 \
        "$pyenv_root"/versions/3.13*/bin/python "$pyenv_root"/versions/*/bin/python; do
        if "$name" -c "$recent" >/dev/null 2>&1 && "$name" -m venv .venv >&2; then
            made=yes
            break
        fi
    done
    if [ -z "$made" ]; then
        echo "Found no Python 3.12 or newer that can make a virtual environment. Install one" >&2
        echo "(apt install python3.12-venv, or pyenv install 3.13) and run this again, or use conda:" >&2
        echo "  conda env create -f environment.yml && conda activate tfd-fenicsx" >&2
        exit 1
    fi
fi
extras="wheels $extras"
if ! complete "$python" || ! cmp -s constraints.txt .venv/constraints.txt; then
    echo "Installing DOLFINx and this checkout into .venv; this takes a minute or two." >&2
    "$python" -m pip install --quiet --constraint constraints.txt --editable "$(target $extras)" >&2
    cp constraints.txt .venv/constraints.txt
fi
echo "$python"
