"""The manual's page of warnings agrees with the package's codes."""

import re

from tfd_fenicsx.errors import CODES

from support import ROOT


def test_every_code_has_one_row_with_a_meaning_and_a_remedy():
    page = (ROOT / "docs" / "warnings.md").read_text()
    rows = re.findall(r"^\| `([a-z-]+)` \| [^|]+ \| [^|]+ \|$", page, re.M)
    assert sorted(rows) == sorted(CODES)
