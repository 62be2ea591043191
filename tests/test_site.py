"""A broken link, a broken formula or a file from the network fails the build of the site."""

import runpy
import subprocess
import sys
from pathlib import Path

import pytest

SITE = Path(__file__).parent.parent / "docs" / "site"
faults = runpy.run_path(str(SITE / "check.py"))["faults"]


@pytest.mark.parametrize(
    ("markup", "fault"),
    [
        ('<a href="gone.html">', "does not exist"),
        ('<img src="gone.png">', "does not exist"),
        ('<a href="other.html#gone">', "no such anchor"),
        ('<script src="https://example.org/a.js"></script>', "from the network"),
    ],
)
def test_the_check_of_the_built_pages_finds_a_fault(markup, fault, tmp_path):
    (tmp_path / "other.html").write_text('<h1 id="top">')
    sound = '<a href="other.html#top"><a href="https://example.org">'
    (tmp_path / "index.html").write_text(sound + markup)
    (found,) = faults(tmp_path)
    assert fault in found


def test_the_build_fails_on_broken_markdown(tmp_path):
    pytest.importorskip("myst_parser")
    (tmp_path / "index.md").write_text("# A\n\n[a](gone.md) [b](index.md#lost) $\\alfa$\n")
    command = [sys.executable, "-m", "sphinx", "-q", "-W", "-c", SITE, tmp_path, tmp_path / "out"]
    ended = subprocess.run(command, capture_output=True, text=True)
    assert ended.returncode == 1
    assert [word for word in ("gone.md", "lost", "alfa") if word not in ended.stderr] == []
