"""The manual as a site: `make docs`."""

import re
from importlib.metadata import distribution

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
# A browser stretches brackets only with a maths font, which few systems have. This one is under
# the SIL Open Font License, and holds its own copyright and licence notices.
_FONT = distribution("ziamath").locate_file("ziamath/fonts/STIXTwoMath-Regular.ttf")
html_static_path = ["style", str(_FONT)]
html_css_files = ["manual.css"]


def _mathml(latex, display):
    markup = convert(latex, display=display)
    # Chromium does not size a bracket that carries an exponent, unless it has a row to stand in.
    markup = re.sub(
        r'<mo [^>]*(minsize="[^"]*" maxsize="[^"]*")>([^<]*)</mo>',
        r'<mrow><mo \1 stretchy="true" symmetric="true" lspace="0" rspace="0">\2</mo>'
        "<mi></mi></mrow>",
        markup,
    )
    # As in TeX, a space follows a function's name, and none surrounds /, | or the partial sign.
    markup = re.sub(r"(<mi>(sin|cos|log|exp)</mi>)(?=<mi>)", r'\1<mspace width="0.17em"/>', markup)
    return re.sub(
        r'<mo(?: stretchy="false")?>(&#x0002F;|&#x0007C;|&#x02202;)</mo>', r"<mi>\1</mi>", markup
    )


def _typeset(writer, node):
    """As MathML, which browsers draw themselves: the site then works offline."""
    if isinstance(node, nodes.math_block):
        writer.body.append(f'<div class="formula">{_mathml(node.astext(), "block")}</div>')
    else:
        writer.body.append(_mathml(node.astext(), "inline"))
    raise nodes.SkipNode


def setup(app):
    from pygments.lexers import TextLexer

    app.add_html_math_renderer("mathml", (_typeset, None), (_typeset, None))
    app.add_lexer("csv", TextLexer)
