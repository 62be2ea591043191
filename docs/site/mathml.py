"""Render formulas as MathML while the site is built, so that a page needs no script for them."""

import re

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.application import Sphinx
from sphinx.util import logging
from sphinx.writers.html5 import HTML5Translator


def _mathml(node: nodes.Element, display: str) -> str:
    markup = convert(node.astext(), display=display)
    if unknown := re.search(r"\\[a-zA-Z]+", markup):
        logging.getLogger(__name__).warning(f"unknown LaTeX {unknown[0]}", location=node)
    # The converter spaces a bar as a relation, and leaves no space after a function's name.
    markup = re.sub(r"<mo>(&#x0007C;|&#x0002F;)", r'<mo lspace="0" rspace="0">\1', markup)
    return re.sub(
        r"<mi>(log|ln)</mi>(?=<m[in]|<msu)", r'<mo lspace="0.1em" rspace="0.2em">\1</mo>', markup
    )


def _inline(writer: HTML5Translator, node: nodes.math) -> None:
    writer.body.append(_mathml(node, "inline"))
    raise nodes.SkipNode


def _block(writer: HTML5Translator, node: nodes.math_block) -> None:
    writer.body.append(f'<div class="formula">{_mathml(node, "block")}</div>')
    raise nodes.SkipNode


def setup(app: Sphinx) -> dict[str, bool]:
    app.add_html_math_renderer("mathml", (_inline, None), (_block, None))
    return {"parallel_read_safe": True}
