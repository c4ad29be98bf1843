"""report.html: what it holds, and that a user's text stays text in it."""

import hashlib
from base64 import b64decode
from html.parser import HTMLParser

import numpy as np
import pytest
import rod

import tfd_fenicsx as tfd
from tfd_fenicsx.api.results.summary import macros
from tfd_fenicsx.cli.case import Case
from tfd_fenicsx.cli.inverting import run_invert
from tfd_fenicsx.cli.terminal import Terminal

from support import write_files

NAME = "<img src=x onerror=alert(1)>"


class Page(HTMLParser):
    def __init__(self, file):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(file.read_text())

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data


@pytest.mark.expects("outliers")
def test_the_report_has_the_findings_and_what_repeats_them(tmp_path):
    times = np.arange(1, 41) / 40
    data = rod.noisy(rod.exact(times, [0.5]))[:, 0]
    data[20] = 3
    case = rod.CASE + f'# </pre><script>\n[sensors."{NAME}"]\npoint = [0.5]\ndata = "s.csv"\n'
    write_files(tmp_path, case_toml=case, s_csv=rod.csv("t,s (<b>)", times, data))
    changes = ["parameters.k={guess=0.1}", "inverse.potential=k", "inverse.bounds=[-9,9]"]
    run_invert(
        Case.read(tmp_path / "case.toml", changes),
        out := tmp_path / "out",
        Terminal(quiet=True),
        None,
    )
    page, result = Page(out / "report.html"), tfd.load(out)
    assert not {tag for tag, _ in page.tags} & {"script", "link", "a", "b", "iframe"}
    (source,) = (attributes["src"] for tag, attributes in page.tags if tag == "img")
    assert b64decode(source.partition(",")[2]) == (out / "fit.png").read_bytes()
    checksum = hashlib.sha256((tmp_path / "s.csv").read_bytes()).hexdigest()
    correlation = f"{result.correlations[0, 1]:+.2f}"
    for text in (case.strip(), checksum, correlation, tfd.__version__, "--set inverse.potential=k"):
        assert text in page.text
    assert NAME in result.warnings[0] and result.warnings[0] in page.text
    assert f"sensors.{NAME}.point" in page.text

    result.report(tmp_path / "again.html")
    values = macros().values(result._summary())
    for text in (
        result._repr_html_(),
        *(f.read_text() for f in (out / "report.html", tmp_path / "again.html")),
    ):
        assert values in text
