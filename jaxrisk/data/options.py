"""The settings that settle what a file leaves open, and the limits on its size."""

import codecs
from dataclasses import dataclass

from jaxrisk.errors import InputError, check_choice

MAX_BYTES = 500_000_000  # on disk, and again once unpacked
MAX_CELLS = 50_000_000
MAX_COLUMNS = 20_000
DUPLICATE_RULES = ("error", "first", "last")
SEPARATOR_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}


@dataclass(frozen=True)
class ReadOptions:
    """The settings for reading a file. `None` means "work it out from the file".

    `read` and `read_inputs` document the fields.
    """

    returns: bool | None = None
    start: object = None
    end: object = None
    day_first: bool | None = None
    date_column: str | None = None
    date_format: str | None = None
    series_column: str | None = None
    decimal: str | None = None
    separator: str | None = None
    encoding: str | None = None
    sheet: str | int | None = None
    duplicates: str = "error"
    per_bar: bool = True  # whether intraday bars give a range each, or one for their day

    def __post_init__(self) -> None:
        check_choice("rule for duplicates", self.duplicates, DUPLICATE_RULES)
        if self.decimal not in (None, ".", ","):
            raise InputError(f"decimal must be '.' or ','; got {self.decimal!r}")
        if self.separator is not None:
            separator = SEPARATOR_NAMES.get(self.separator, self.separator)
            if len(separator) != 1 or separator in '"\r\n':
                raise InputError(
                    f"separator must be one character, 'tab' or 'space'; got {self.separator!r}"
                )
            object.__setattr__(self, "separator", separator)
        if self.encoding is not None:
            try:
                "".encode(codecs.lookup(self.encoding).name)
            except (LookupError, UnicodeError):
                raise InputError(
                    f"unknown encoding {self.encoding!r}; examples are utf-8, cp1252 and gbk"
                ) from None


def flag(name: str) -> str:
    """How a message names a setting to users of the command and of the library alike."""
    return f"--{name.replace('_', '-')} ({name}= in Python)"


def check_bytes(size: int) -> None:
    if size > MAX_BYTES:
        raise InputError(
            f"the data exceeds the limit of {MAX_BYTES / 1e6:,g} MB; split it into several files"
        )


def check_shape(rows: int, columns: int) -> None:
    if columns > MAX_COLUMNS or rows * columns > MAX_CELLS:
        raise InputError(
            f"{rows:,} rows by {columns:,} columns exceed the limit of {MAX_CELLS:,} cells or "
            f"{MAX_COLUMNS:,} columns; split the table into several files"
        )
