"""Results as HTML tables, for a notebook. All text is escaped."""

from collections.abc import Mapping
from html import escape

import pandas as pd

_MOST_ROWS = 60
# A notebook would break names at their hyphens, and its style overrides an inherited one.
_UNBROKEN_CELL = '<td style="white-space: nowrap">'


def html_tables(title: str, facts: Mapping[str, str], tables: Mapping[str, pd.DataFrame]) -> str:
    """A title, a line for each fact, and each table that has rows, under its caption."""
    left = 'style="text-align: left"'
    rows = (
        f"<tr><th {left}>{escape(k)}</th><td {left}>{escape(v)}</td></tr>" for k, v in facts.items()
    )
    parts = [f"<p><strong>{escape(title)}</strong></p>", f"<table>{''.join(rows)}</table>"]
    for caption, table in tables.items():
        if not table.empty:
            text = table.to_html(
                index=not isinstance(table.index, pd.RangeIndex),
                index_names=False,
                float_format="{:.5g}".format,
                na_rep="-",
                max_rows=_MOST_ROWS,
                border=0,
            )
            parts += [f"<p>{escape(caption)}</p>", text.replace("<td>", _UNBROKEN_CELL)]
    # Without these classes, a notebook would typeset whatever stands between two dollar signs.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'
