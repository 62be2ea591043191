"""Without dates, a blank line is a missing value or the start of another table."""

import numpy as np
import pytest

import jaxrisk
from jaxrisk import InputError, JaxriskWarning

pytestmark = pytest.mark.filterwarnings("error::jaxrisk.JaxriskWarning")
R = np.random.default_rng(0).normal(size=90).round(3)


def lines(template, values, first=1):
    return "".join(template.format(i=i, r=r) + "\n" for i, r in enumerate(values, first))


@pytest.mark.parametrize(
    ("heading", "row", "between", "scale"),
    [
        ("ret", "{r}", "\n", 16),
        ("ret", "{r}", "\nret\n", 16),
        ("ret,other", "{r},{r}", "\n", 1),
        ("day,ret", "{i},{r}", ",\n", 1),
    ],
)
def test_a_second_block_is_left_out(saved, heading, row, between, scale):
    path = saved(f"{heading}\n{lines(row, R[:60])}{between}{lines(row, scale * R[60:])}")
    with pytest.warns(JaxriskWarning, match="from line 6[34].* is another table"):
        assert jaxrisk.read(path, "ret").tolist() == R[:60].tolist()


def test_a_far_longer_second_block_is_refused(saved):
    with pytest.raises(InputError, match="several tables"):
        jaxrisk.read(saved(f"ret\n{lines('{r}', 16 * R[:20])}\n{lines('{r}', R[20:])}"))


def test_a_blank_among_like_values_is_missing(saved):
    with pytest.warns(JaxriskWarning, match="line 62 is blank"):
        found = jaxrisk.read(saved(f"ret\n{lines('{r}', R[:60])}\n{lines('{r}', R[60:])}"))
    assert found.tolist() == R.tolist()


def test_a_counter_that_goes_on_and_double_spacing_are_one_table(saved):
    counted = f"day,ret\n{lines('{i},{r}', R[:60])}\n{lines('{i},{r}', R[60:], 61)}"
    for text in (counted, "ret,other\n" + lines("{r},{r}\n", R)):
        assert jaxrisk.read(saved(text), "ret").tolist() == R.tolist()
