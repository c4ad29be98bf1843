"""Print pip constraints that keep each Python package that conda has put into this environment.

The argument is the environment's folder, if it is not that of this Python.
"""

import json
import re
import sys
from importlib.metadata import Distribution
from pathlib import Path

# Not those deeper down, which a package has copied for its own use.
METADATA = re.compile(r"lib/python[^/]*/site-packages/[^/]+\.(dist|egg)-info")

prefix = Path(sys.argv[1] if sys.argv[1:] else sys.prefix)
records = [json.loads(file.read_text()) for file in prefix.glob("conda-meta/*.json")]
found = (METADATA.match(file) for record in records for file in record["files"])
folders = {prefix / match[0] for match in found if match}
# Conda's own names and versions may differ from those that pip sees.
packages = (Distribution.at(folder) for folder in folders if folder.exists())
for pin in sorted({f"{package.name}=={package.version}" for package in packages}):
    print(pin)
