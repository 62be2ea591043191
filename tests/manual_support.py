"""The manual's pages and their Python examples."""

import re
from pathlib import Path

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def programs():
    """Yield each page that has examples, those as one program, and whether any is slow."""
    for page in PAGES:
        blocks = re.findall(
            r"^```python( slow)?\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE
        )
        if blocks:
            yield page, "\n".join(code for _, code in blocks), any(slow for slow, _ in blocks)
