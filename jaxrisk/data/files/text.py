"""Delimited text: its encoding, its separator and its cells."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from html.parser import HTMLParser
from itertools import islice

from jaxrisk.data.cells.grid import Grid, Kind, grid_of_text, kind_of
from jaxrisk.data.cells.vocabulary import is_date_word, is_spelt_as_listed, role_of
from jaxrisk.data.files.damage import refusing_damage
from jaxrisk.data.options import ReadOptions, flag
from jaxrisk.errors import InputError

_MARKS = {  # UTF-32's mark begins with UTF-16's
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_CODE_PAGES = (
    "cp1252 cp1250 cp1251 cp1254 cp1253 cp1255 cp1256 cp874 gb18030 cp932 cp949 cp950 koi8-r "
    "mac-roman cp850"
)
_ONE_COLUMN = "\x1f"  # a separator that no text contains


def _decodes(data: bytes, encoding: str) -> bool:
    try:
        return data.isascii() or bool(data.decode(encoding))
    except UnicodeError:
        return False


def _known_headings(head: bytes, encoding: str) -> int:
    cells = set(re.split(r'[,;\t|"\r\n]', head.decode(encoding, errors="replace")))
    # Only a heading that is all letters counts: a wrong code page turns some into signs.
    words = (c for c in cells if not c.isascii() and re.fullmatch(r"[\w .()%]+", c))
    return sum(1 + is_spelt_as_listed(w) for w in words if role_of(w) or is_date_word(w))


def _encoding(data: bytes) -> tuple[str, bool]:
    """The encoding, and whether it is a guess."""
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding, False
    head = data[:4096]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if abs(even - odd) > len(head) / 4:
        return ("utf-16-be" if even > odd else "utf-16-le"), False
    if _decodes(data, "utf-8"):
        return "utf-8", False
    # A file of digits has too few letters for a statistical detector; its headings tell more.
    ranked = sorted(_CODE_PAGES.split(), key=lambda page: -_known_headings(head, page))
    return next(page for page in ranked if _decodes(data, page)), True


def decoded(data: bytes) -> str:
    """Text in UTF-8, or in the encoding that its byte-order mark or its zero bytes show."""
    encoding, guessed = _encoding(data)
    return data.decode("utf-8" if guessed else encoding).lstrip("\ufeff")


def _lines(data: bytes, encoding: str) -> Iterator[str]:
    for line in io.TextIOWrapper(io.BytesIO(data), encoding):
        # Joined files keep their byte-order marks, and DOS ended a file with Ctrl-Z.
        yield line.lstrip("\ufeff\x1a")


def _split(lines: Iterable[str], separator: str) -> Iterator[list[str]]:
    if separator == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def _usual_width(rows: list[list[str]]) -> int:
    return Counter(map(len, rows)).most_common(1)[0][0]


def _unread_characters(rows: list[list[str]]) -> int:
    words = (cell for row in rows for cell in row if kind_of(cell.strip()) is Kind.WORD)
    return sum(character.isalnum() for word in words for character in word)


def _lacks_numbers(rows: list[list[str]]) -> bool:
    """Tell whether no cell is a number, which shows that the separator is wrong."""
    return all(kind_of(cell.strip()) is not Kind.NUMBER for row in rows for cell in row)


def _separator(lines: list[str], options: ReadOptions) -> str:
    """The separator that leaves most of the text readable as dates and numbers."""
    if declared := re.fullmatch(r'"?sep=(.)"?[,;\s]*', lines[0], re.IGNORECASE):
        return declared[1]
    sample = [line[:2000] for line in lines if re.search(r"\d", line)][-40:] or lines[:1]
    splits = {s: list(_split(sample, s)) for s in ("\t", ";", "|", ",", _ONE_COLUMN, " ")}
    candidates = [s for s in "\t;|," if _usual_width(splits[s]) > 1]
    if set(candidates) <= {","}:
        candidates += [_ONE_COLUMN, " "] if _usual_width(splits[" "]) > 1 else [_ONE_COLUMN]
    best = min(candidates, key=lambda s: (_lacks_numbers(splits[s]), _unread_characters(splits[s])))
    words = [line for line in lines if kind_of(line.strip()) is Kind.WORD]
    whole_numbers = sum(kind_of(line.strip()) is Kind.NUMBER for line in sample)
    if best != "," or whole_numbers < max(1, len(sample) - len(words[:3])):
        return best
    # Every line reads as one number too, such as 1,25: only the heading can tell.
    if words:
        return "," if "," in words[-1] and len(next(_split(words[-1:], ","))) > 1 else _ONE_COLUMN
    if options.decimal is None:
        raise InputError(
            f"{sample[0].strip()!r} may be one number or two; give the decimal mark with "
            f"{flag('decimal')} for one, or {flag('separator')} for two"
        )
    return _ONE_COLUMN


class _MarkupTable(HTMLParser):
    """The rows of an HTML table or an XML spreadsheet, which sites serve under the name .xls."""

    def __init__(self) -> None:
        super().__init__()
        self.rows: list[list[str]] = []
        self.cell: list[str] | None = None
        self.span = 1

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        if tag in ("tr", "row"):
            self.handle_endtag("td")
            self.rows.append([])
        elif tag in ("td", "th", "cell") and self.rows:
            self.handle_endtag("td")
            counts = {k: int(v) for k, v in attrs if v and re.fullmatch(r"[0-9]{1,4}", v)}
            self.rows[-1] += [""] * (counts.get("ss:index", 0) - 1 - len(self.rows[-1]))
            self.cell, self.span = [], counts.get("colspan", 1 + counts.get("ss:mergeacross", 0))

    def handle_endtag(self, tag: str) -> None:
        if tag in ("td", "th", "cell", "tr", "table") and self.cell is not None:
            self.rows[-1] += ["".join(self.cell), *[""] * (self.span - 1)]
            self.cell = None

    def handle_data(self, data: str) -> None:
        if self.cell is not None:
            self.cell.append(data)


def _markup_grid(lines: Iterable[str]) -> Grid:
    table, text = _MarkupTable(), "".join(lines)
    with refusing_damage("the web page or XML is damaged"):
        table.feed(text)
    if not table.rows:
        raise InputError("this is a web page or XML without a table; the download may have failed")
    return Grid(grid_of_text(table.rows).columns)


def _grid(data: bytes, encoding: str, options: ReadOptions) -> Grid:
    head = list(islice(filter(str.strip, _lines(data, encoding)), 200))
    if not head:
        raise InputError("the file is empty")
    if "\0" in head[0] or re.match(r'%PDF|\s*(\[\s*)?\{\s*("|$)|\[\s*$', head[0]):
        raise InputError("this is not a table in CSV, TSV, Excel or Parquet form")
    if re.match(r"\s*<(!doctype|\?xml|html|head|meta|table|body|div|style)\b", head[0], re.I):
        return _markup_grid(_lines(data, encoding))
    lines = _lines(data, encoding)
    # A spreadsheet that opened a CSV with the wrong separator saves each line as one quoted cell.
    quoted = [next(_split([line], ",")) for line in head[-20:] if line.startswith('"')]
    if len(quoted) == len(head[-20:]) and all(
        len(row) == 1 and kind_of(row[0]) is Kind.WORD for row in quoted
    ):
        head = [",".join(row) for row in _split(head, ",")]
        lines = (",".join(row) for row in _split(lines, ","))
    separator = options.separator or _separator(head, options)
    grid = grid_of_text(_rows_closing_quotes(lines, separator))
    grid.separator = separator
    return grid


def _rows_closing_quotes(lines: Iterable[str], separator: str) -> Iterator[list[str]]:
    """The rows, unless a stray quotation mark has swallowed some of them."""
    for number, row in enumerate(_split(lines, separator), 1):
        joined = "".join(row)
        if "\n" in joined and any(
            separator in line and kind_of(line.split(separator)[0]) in (Kind.DATE, Kind.NUMBER)
            for line in joined.split("\n")[1:]
        ):
            raise InputError(f"a quotation mark on line {number} is not closed")
        yield row


def text_grid(data: bytes, options: ReadOptions) -> Grid:
    encoding, guessed = (options.encoding, False) if options.encoding else _encoding(data)
    try:
        grid = _grid(data, encoding, options)
    except UnicodeError:
        raise InputError(f"the text is not {encoding}; name it with {flag('encoding')}") from None
    except csv.Error as error:
        raise InputError(f"this is not a table, or a quotation mark is open ({error})") from None
    if guessed:
        grid.remarks.append(f"encoding taken as {encoding}, see --encoding")
    return grid
