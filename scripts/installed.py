"""Exit with 0 if this checkout, its dependencies and the extras named are installed, in range."""

import sys
import tomllib
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path

from packaging.requirements import Requirement

root = Path(__file__).resolve().parents[1]
project = tomllib.loads((root / "pyproject.toml").read_text())["project"]
extras = [line for name in sys.argv[1:] for line in project["optional-dependencies"][name]]
for line in project["dependencies"] + extras:
    wanted = Requirement(line)
    found = version(wanted.name)
    if not wanted.specifier.contains(found, prereleases=True):
        sys.exit(f"{line} is needed, and {found} is installed.")
sys.exit(not Path(find_spec("tfd_fenicsx").origin).resolve().is_relative_to(root / "tfd_fenicsx"))
