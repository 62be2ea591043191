"""Series are joined on the dates that they have, whatever pandas knows of their spacing."""

import pandas as pd
import pytest

from jaxrisk.data.joining import joinable, side_by_side


@pytest.mark.parametrize("unit", ["s", "ms", "us", "ns"])
def test_regular_ranges_keep_their_dates(unit):
    days = pd.date_range("2024-01-30", periods=4, unit=unit)
    series = {"late": pd.Series([1.0, 2, 3], days[1:]), "early": pd.Series([4.0, 5, 6], days[:3])}
    for table in (side_by_side(series), pd.DataFrame(joinable(series))):
        assert list(table.index) == list(days)
        assert table.fillna(0).to_dict("list") == {"late": [0, 1, 2, 3], "early": [4, 5, 6, 0]}
