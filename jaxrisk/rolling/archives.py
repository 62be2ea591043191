"""Write NumPy's .npz files without copying the arrays or filling the system's cache."""

import zipfile
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from jaxrisk.atomic import release_from_cache, written_atomically

_BYTES_AT_ONCE = 2**21


def write_arrays(path: Path, arrays: Iterable[tuple[str, np.ndarray]]) -> None:
    """Write the named arrays whole or not at all, for `np.load` to read."""
    cached = 0
    with written_atomically(path) as temporary, zipfile.ZipFile(temporary, "w") as file:
        for name, given in arrays:
            array = np.asarray(given, order="C")
            header = np.lib.format.header_data_from_array_1_0(array)
            content = array.reshape(-1).view(np.uint8)
            with file.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array_header_2_0(member, header)
                for start in range(0, len(content), _BYTES_AT_ONCE):
                    cached += member.write(content[start : start + _BYTES_AT_ONCE].data)
                    if cached >= _BYTES_AT_ONCE:
                        release_from_cache(temporary)
                        cached = 0
    release_from_cache(path)
