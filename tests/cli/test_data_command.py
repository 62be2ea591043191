import argparse
import io
import math

import pandas as pd
import pytest

from jaxrisk import InputError, JaxriskWarning, load
from jaxrisk.cli import main
from jaxrisk.cli.sources import add_source_arguments, read_aligned, read_sources

DOUBLED = 100 * math.log(2)
FILES = {
    "acme.csv": "Date,Open,Close\n2024-01-02,1,10\n2024-01-03,3,null\n2024-01-04,9,20\n"
    "2024-01-05,9,40\n",
    "wide.csv": "Date,Gold,=1+1\n2024-01-02,1,8\n2024-01-03,2,8\n2024-01-04,4,4\n2024-01-05,8,2\n",
    "broken.csv": "Date,A,B\n2024-01-02,10,10\n2024-01-03,11,0\n2024-01-04,12,10\n",
    "old/acme.csv": "Date,Close\n01/02/2023,10\n01/03/2023,5\n",
    "undated.csv": "Close\n10\n20\n",
}


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    (tmp_path / "old").mkdir()
    for name, text in FILES.items():
        (tmp_path / name).write_text(text)
    monkeypatch.chdir(tmp_path)


def flags(*words):
    add_source_arguments(parser := argparse.ArgumentParser())
    return parser.parse_args(words)


def test_returns_go_to_stdout_and_one_line_to_stderr(capsys):
    assert main(["data", "acme.csv"]) == 0
    out, err = capsys.readouterr()
    table = pd.read_csv(io.StringIO(out)).to_dict("list")
    assert table == {"date": ["2024-01-04", "2024-01-05"], "acme": pytest.approx([DOUBLED] * 2)}
    [line] = err.splitlines()
    for part in ("'Close'", "as prices", "2024-01-04 to 2024-01-05", "1 row skipped"):
        assert part in line


def test_output_reads_back_unchanged(capsys, tmp_path):
    main(["data", "sp500", "--from", "2008", "--to", "2008"])
    (tmp_path / "again.csv").write_text(capsys.readouterr().out)
    [series] = read_sources(["again.csv"], flags(), many=False).values()
    pd.testing.assert_series_equal(series, load("sp500").loc["2008"], check_exact=True)


def test_a_heading_cannot_become_a_formula(capsys):
    main(["data", "wide.csv", "--all-columns"])
    assert capsys.readouterr().out.startswith("date,Gold,'=1+1\n")


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("wide.csv", "--column"),
        ("old/acme.csv", "--day-first"),
        ("sp50", "did you mean 'sp500'"),
        ("absent.csv", "no such file"),
        ("old", "is a directory"),
        ("sp500 --column Gold", "unknown column 'Gold'"),
        ("sp500 --from 2030", "runs from 1999-01-04 to 2018-12-31"),
        ("undated.csv --to 2020", "need dates"),
        ("undated.csv acme.csv", "'undated' has no dates"),
        ("acme.csv sp500 --align", "fewer than two dates in common"),
        ("acme.csv --encoding rot13", "unknown encoding"),
        ("broken.csv --all-columns", "0 on 2024-01-03"),
    ],
)
def test_mistakes_exit_with_status_2(capsys, words, message):
    assert main(["data", *words.split()]) == 2
    out, err = capsys.readouterr()
    assert not out
    assert message in err.splitlines()[-1]


def test_many_gives_every_series_under_its_own_name():
    sources = ["acme.csv", "old/acme.csv", "wide.csv", "wti", "undated.csv"]
    found = read_sources(sources, flags("--month-first"), many=True)
    assert list(found) == ["acme", "old/acme", "Gold", "=1+1", "wti", "undated"]
    assert [series.name for series in found.values()] == list(found)
    assert found["undated"].to_dict() == {0: pytest.approx(DOUBLED)}


def test_one_bad_column_does_not_stop_a_sweep():
    with pytest.warns(JaxriskWarning, match="'B' is left out.*2024-01-03"):
        assert list(read_sources(["broken.csv"], flags(), many=True)) == ["A"]


def test_portfolio_is_aligned_on_prices_across_files(capsys):
    frame = read_aligned(["acme.csv", "wide.csv"], flags())
    assert frame[["Gold", "acme"]].to_dict("list") == {
        "Gold": pytest.approx([2 * DOUBLED, DOUBLED]),
        "acme": pytest.approx([DOUBLED, DOUBLED]),
    }
    assert "1 date dropped" in capsys.readouterr().err
    with pytest.raises(InputError, match="unknown column 'Gould'; did you mean 'Gold'"):
        read_aligned(["wide.csv"], flags("--column", "Gould"))
