"""Turn the failures of other libraries' decoders into `InputError`."""

import contextlib
from collections.abc import Iterator

from jaxrisk.errors import InputError


@contextlib.contextmanager
def refusing_damage(message: str) -> Iterator[None]:
    """Turn a decoder's error into `InputError`. Damaged bytes may cause any type of error."""
    try:
        yield
    except (InputError, Warning, MemoryError):
        raise
    except BaseException as error:
        # A panic in a library written in Rust is no Exception, and its class cannot be imported.
        if not isinstance(error, Exception) and type(error).__name__ != "PanicException":
            raise
        raise InputError(f"{message} ({error})") from error
