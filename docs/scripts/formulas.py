"""A MkDocs hook that renders TeX formulas as MathML, so that the site loads no script for them."""

import html
import re

from latex2mathml.converter import convert

# What the arithmatex extension leaves for a renderer: \(inline\) in a span, or \[block\] in a div.
FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def on_page_content(content: str, **_: object) -> str:
    def render(formula: re.Match[str]) -> str:
        display = "block" if formula[1] == "div" else "inline"
        return convert(html.unescape(formula[2]), display=display)

    return FORMULA.sub(render, content)
