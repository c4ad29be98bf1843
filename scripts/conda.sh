#!/bin/sh
# Test the conda route: create the pinned environment in a temporary folder, and run the demos and
# the quick tests in it. It needs micromamba and Linux x86-64.
set -eu
cd "$(dirname "$0")/.."
root=$PWD
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
trap 'exit 1' HUP INT TERM
prefix=$scratch/environment

echo "Creating the environment of environment-linux-64.yml"
for attempt in 1 2 3; do # a download may break off; those that were finished are kept
    micromamba create --quiet --yes --prefix "$prefix" --file environment-linux-64.yml && break
    [ "$attempt" -lt 3 ] || exit 1
    rm -rf "$prefix"
    sleep 20
done

# Nothing of the pip route may stand in for a part of it, not even a compiled form.
unset PYTHONPATH DISPLAY WAYLAND_DISPLAY
export XDG_CACHE_HOME="$scratch/cache" PYTHONNOUSERSITE=1 MPIEXEC_TIMEOUT=600
inside() { micromamba run --prefix "$prefix" "$@"; }

inside python scripts/conda_libraries.py
inside make demo
inside python scripts/installed.py # or make has fallen back on .venv
(cd "$scratch" && inside mpirun -n 2 python "$root/demos/forward_3d.py")
test -s "$scratch/results/forward_3d.png"
inside make quick
