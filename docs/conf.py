"""The manual as a site: `make docs`."""

from docutils import nodes
from latex2mathml.converter import convert

import tfd_fenicsx

project = "tfd_fenicsx"
release = tfd_fenicsx.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
default_role = "literal"
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # the aliases would fill a line each; the docstrings say it in words
napoleon_use_ivar = True
napoleon_custom_sections = [
    (f"Options of the {method}", "params_style") for method in ("fit", "fixed-point method")
]
html_theme = "furo"
html_title = f"tfd_fenicsx {release}"
html_show_copyright = False
html_math_renderer = "mathml"
html_static_path = ["style"]
html_css_files = ["manual.css"]


def _typeset(writer, node):
    """As MathML, which browsers draw themselves: the site then works offline."""
    if isinstance(node, nodes.math_block):
        writer.body.append(f'<div class="formula">{convert(node.astext(), display="block")}</div>')
    else:
        writer.body.append(convert(node.astext()))
    raise nodes.SkipNode


def setup(app):
    from pygments.lexers import TextLexer

    app.add_html_math_renderer("mathml", (_typeset, None), (_typeset, None))
    app.add_lexer("csv", TextLexer)
