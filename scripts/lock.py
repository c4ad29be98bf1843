"""Renew environment-linux-64.yml from environment.yml. It needs micromamba."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

root = Path(__file__).resolve().parents[1]
# Otherwise the solver picks builds for this machine's processor and C library, which older
# machines refuse. glibc 2.28 is that of RHEL 8, which many clusters run.
OLDEST_MACHINE = {
    "CONDA_OVERRIDE_ARCHSPEC": "x86_64",
    "CONDA_OVERRIDE_GLIBC": "2.28",
    "CONDA_OVERRIDE_LINUX": "4.18",
    "CONDA_OVERRIDE_CUDA": "",
}
# OpenGL without a display or a GPU. environment.yml must also serve macOS, which has its own.
LINUX_ONLY = ["mesa-llvmpipe>=26.2"]
# No `nodefaults`: exact builds need none, and conda 26.7 asks the server for it as a channel.
HEAD = """\
# conda env create -f environment-linux-64.yml && conda activate tfd-fenicsx && make install
# Written by `make lock` from environment.yml.
name: tfd-fenicsx
channels:
  - conda-forge
dependencies:
"""

if not shutil.which("micromamba"):
    sys.exit("Renewing environment-linux-64.yml needs micromamba on the PATH.")
with tempfile.TemporaryDirectory() as scratch:
    command = ["micromamba", "create", "--dry-run", "--json", "--yes", "--platform", "linux-64"]
    command += ["--prefix", f"{scratch}/environment", "--file", str(root / "environment.yml")]
    command += LINUX_ONLY
    run = subprocess.run(command, env=os.environ | OLDEST_MACHINE, capture_output=True, text=True)
if run.returncode:
    sys.exit(f"environment.yml could not be solved:\n{run.stdout}{run.stderr}")
packages = sorted(json.loads(run.stdout)["actions"]["LINK"], key=lambda package: package["name"])
lines = ["  - {name}={version}={build}\n".format_map(package) for package in packages]
(root / "environment-linux-64.yml").write_text(HEAD + "".join(lines))
print(f"environment-linux-64.yml has {len(lines)} packages.")
