"""Each kind of fault that fuzzing has found gives an `InputError` that names the cause."""

import copy
import io
import json
import time
import zipfile

import pytest
from fuzz import targets

import jaxrisk
from jaxrisk import InputError

DIGITS = "9" * 5000  # more than `int` converts


@pytest.fixture(autouse=True)
def in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def zip_with_lost_bytes():
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w") as archive:
        archive.writestr("prices.csv", targets.PRICES)
    return stream.getvalue().replace(b"2024-01-13", b"")


def parquet_with_description(description):
    import pyarrow as pa
    import pyarrow.parquet as pq

    stream = io.BytesIO()
    pq.write_table(pa.table({"r": [1.0]}, metadata={"pandas": description}), stream)
    return stream.getvalue()


def workbook_with_wild_date():
    sheet = targets.workbook_parts()[targets.SHEET]
    return targets.workbook_with(sheet.replace(b"<v>45302</v>", b"<v>-1e300</v>"))


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (zip_with_lost_bytes, "damaged or cut short"),
        (lambda: parquet_with_description("{"), "Parquet file is damaged"),
        (lambda: parquet_with_description("[]"), "Parquet file is damaged"),
        (workbook_with_wild_date, "workbook is damaged"),
        (lambda: f"<table><tr><td>&#{DIGITS};<tr><td>2".encode(), "web page or XML is damaged"),
        (lambda: f"Year,Month,Day,r\n{DIGITS},1,1,1\n2024,1,2,1\n".encode(), "no rows of numbers"),
    ],
)
def test_a_damaged_file(content, cause):
    with pytest.raises(InputError, match=cause):
        jaxrisk.read(targets.written(content(), "prices.csv"))


@pytest.mark.parametrize("piece", ["a ", "(", "9"])
def test_a_long_cell_takes_time_in_proportion(piece):
    """A search that is quadratic in its length takes a minute or more."""
    cell = piece * 40_000
    text = targets.PRICES.replace("Open", cell + "x").replace("11.9", cell + "1")
    jaxrisk.read(targets.written(targets.PRICES.encode(), "short.csv"))  # imports the reader
    start = time.process_time()
    assert len(jaxrisk.read(targets.written(text.encode(), "prices.csv"), "Close")) == 5
    assert time.process_time() - start < 5


def test_a_null_in_a_path():
    with pytest.raises(InputError, match="null character"):
        jaxrisk.read("prices\0.csv")


@pytest.mark.parametrize(
    "name", [f"ar{DIGITS}-gjr-std", f"fhmv{DIGITS}", "ewma" + "+gpd" * 2000], ids=len
)
def test_an_endless_model_name(name):
    with pytest.raises(InputError, match="at most 200 characters"):
        targets.model_name(name.encode())


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("models = " + "[" * 5000, "nested too deeply|recursion"),
        (f"window = {DIGITS}", "digits"),
        (f"[grid]\nregimes = 0x{DIGITS}", "digits"),
        ('out = "\\u0000"', "out cannot be"),
    ],
    ids=["nesting", "decimal", "hexadecimal", "null"],
)
def test_a_damaged_sweep_file(text, cause):
    with pytest.raises(InputError, match=f"in sweep.toml: .*({cause})"):
        targets.sweep_file(text.encode())


def test_a_name_too_long_for_a_file_is_left_for_the_reader():
    args = targets.sweep_file(f'sources = ["{DIGITS}"]\ninputs = ["rv={DIGITS}"]'.encode())
    assert (args.sources, args.inputs) == ([DIGITS], [f"rv={DIGITS}"])


@pytest.mark.parametrize(
    ("entry", "value"),
    [
        ("model", []),
        ("status", [None]),
        ("init", "x"),
        ("seed", 10**30),
        ("evaluations", float("inf")),
        pytest.param("loglik", 10**400, id="loglik"),
        ("params.mu", "x"),
        ("returns.sp500", [None]),
        ("index.dates", ""),
        ("index.zone", 10**30),
        ("posterior.chains", 0),
        ("evidence.log", {}),
    ],
)
def test_a_malformed_entry_of_a_saved_fit(entry, value):
    content = copy.deepcopy(targets.stored_fits()[-1])
    outer, _, inner = entry.partition(".")
    content[outer] = content[outer] | {inner: value} if inner else value
    with pytest.raises(InputError, match=f"damaged: its entry '{outer}'"):
        targets.saved_fit(json.dumps(content).encode())


def test_a_saved_fit_that_cannot_be_read(tmp_path):
    with pytest.raises(InputError, match="damaged"):
        targets.saved_fit(b'{"format": ' + b"[" * 100_000)
    with pytest.raises(InputError, match="cannot read"):
        jaxrisk.open_fit(tmp_path)
