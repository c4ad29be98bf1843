"""Draw the manual's pictures of fits anew: python scripts/gallery.py [EXAMPLE ...]"""

import subprocess
import sys
import tempfile
from pathlib import Path

from PIL import Image

ROOT = Path(__file__).resolve().parents[1]
EXAMPLES = ROOT / "tfd_fenicsx" / "cli" / "examples"
FIGURES = ROOT / "docs" / "figures"
COLOURS = 256  # with a palette, a picture takes a third of the space


def draw(cases, target):
    with tempfile.TemporaryDirectory() as out:
        command = [sys.executable, "-m", "tfd_fenicsx", "invert", *cases, "--out", out, "--quiet"]
        subprocess.run(command, check=True)
        with Image.open(Path(out, "fit.png")) as picture:
            picture.convert("RGB").quantize(COLOURS, Image.Quantize.MAXCOVERAGE).save(
                target, optimize=True
            )


(FIGURES / "examples").mkdir(exist_ok=True)
for folder in [EXAMPLES / name for name in sys.argv[1:]] or sorted(EXAMPLES.iterdir()):
    draw(sorted(folder.glob("*.toml")), FIGURES / "examples" / f"{folder.name}.png")
