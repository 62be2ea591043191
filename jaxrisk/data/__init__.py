"""Returns from bundled series and from files as people save them."""

from jaxrisk.data.reading import read
from jaxrisk.data.reading_inputs import read_inputs
from jaxrisk.data.series.bundled import load

__all__ = ["load", "read", "read_inputs"]
