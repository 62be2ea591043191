"""Arrays end to end give what each array gives alone."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from jaxrisk.segments import Segments

ARRAYS = st.lists(
    st.lists(st.integers(-9, 9) | st.just(np.nan), max_size=6), min_size=1, max_size=5
)


@given(ARRAYS, st.integers(0, 7))
def test_each_segment_has_its_own_results(lists, count):
    arrays = [np.array(each, float) for each in lists]
    segments, values = Segments.of(arrays), np.concatenate(arrays)
    known = [a[~np.isnan(a)] for a in arrays]
    assert_array_equal(segments.sum(values), [a.sum() for a in arrays])
    assert_allclose(segments.mean(values), [a.mean() if len(a) else np.nan for a in known])
    highest = [a.max() if len(a) else np.nan for a in arrays]
    assert_array_equal(segments.reduce(np.maximum, values), highest)
    assert_array_equal(segments.where(values > 0).sizes, [(a > 0).sum() for a in arrays])
    numbers = [count + np.arange(len(a)) for a in arrays]
    assert_array_equal(segments.counting_from(count), np.concatenate(numbers))
    tails = [a[max(len(a) - count, 0) :] for a in arrays]
    assert_array_equal(values[segments.tails(count)], np.concatenate(tails))
