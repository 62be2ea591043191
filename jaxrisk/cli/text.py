"""Tables for a terminal."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas as pd

MOST_ROWS = 120


def table(frame: "pd.DataFrame") -> str:
    formats = {name: "{:.3f}".format for name in frame if name.endswith("_p")}
    criteria = ("loglik", "aic", "bic", "dic", "log_evidence")
    formats |= {name: "{:.2f}".format for name in frame if name in criteria}
    text = frame.head(MOST_ROWS).to_string(
        index=False, formatters=formats, float_format="{:.5g}".format, na_rep="-"
    )
    return text + f"\n... and {len(frame) - MOST_ROWS:,} more rows" * (len(frame) > MOST_ROWS)
