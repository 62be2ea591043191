"""Show docstrings as they read in the source, where they are plain text and not all valid reST."""

import re
from typing import Any

from sphinx.application import Sphinx

_CODE = re.compile(r"(`[^`]*`)")


def _as_plain_text(
    app: Sphinx, what: str, name: str, obj: Any, options: Any, lines: list[str]
) -> None:
    """In a formula, |z| is no substitution, and neither is alpha_ a link."""
    for number, line in enumerate(lines):
        if line.strip() == "Example:":
            return
        parts = _CODE.split(line)
        parts[::2] = [re.sub(r"\||_(?!\w)", r"\\\g<0>", part) for part in parts[::2]]
        lines[number] = "".join(parts)


def setup(app: Sphinx) -> dict[str, bool]:
    app.connect("autodoc-process-docstring", _as_plain_text, priority=100)  # before napoleon
    return {"parallel_read_safe": True}
