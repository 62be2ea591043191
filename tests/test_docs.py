"""The manual's Python examples run, page by page.

A page with a block fenced as `python slow` runs under `make test-all`; `python notest` is skipped.
"""

import importlib
import json
import re
import sys
import types

import jax
import matplotlib
import pytest
from manual_support import PAGES, ROOT, programs


def examples():
    for page, code, slow in programs():
        yield pytest.param(page, code, id=page.name, marks=[pytest.mark.slow] * slow)


@pytest.mark.filterwarnings("ignore::jaxrisk.JaxriskWarning")
@pytest.mark.parametrize(("page", "code"), list(examples()))
def test_examples_run(page, code, tmp_path, monkeypatch):
    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)
    module = types.ModuleType("example")
    monkeypatch.setitem(sys.modules, "example", module)
    exec(compile(code, str(page), "exec"), vars(module))
    if page.name == "own-training.md":
        best = module.jaxrisk.fit("gjr-std", module.y).loglik
        assert float(module.trained.loglik(module.y)) == pytest.approx(best, abs=0.1)
    if page.name == "contributing.md":
        module.test_the_fit_is_the_same_in_any_unit(module.jaxrisk.load("sp500"))
        with jax.enable_x64(True):
            module.test_the_likelihood_equals_a_loop_by_hand(module.jaxrisk.load("sp500"), None)
    if page.name == "recurrent-model.md":
        assert set(module.network.forecasts["status"]) == {"ok"}
    if page.name == "writing-a-model.md":
        assert module.fit.status == "ok"
        assert module.fit.params["shift"] > 0.5  # the leverage effect
        assert module.run.summary()["flagged"].sum() == 0


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize(
    "package", ["", ".models", ".distributions", ".parameters", ".evaluation", ".report"]
)
def test_the_api_page_names_all_that_is_public(package):
    page = (ROOT / "docs" / "reference" / "api.md").read_text()
    public = importlib.import_module(f"jaxrisk{package}").__all__
    assert [name for name in public if not re.search(rf"`{name}[`(]", page)] == []


@pytest.mark.slow
def test_the_notebook_runs_on_the_cpu(monkeypatch):
    monkeypatch.setenv("JAXRISK_MODELS", "garch-norm")
    monkeypatch.setenv("JAXRISK_SERIES", "1")
    cells, found = json.loads((ROOT / "examples" / "accelerator.ipynb").read_text())["cells"], {}
    for cell in (cell for cell in cells if cell["cell_type"] == "code"):
        exec("".join(cell["source"]), found)
    assert found["table"]["share ok"].tolist() == [1, 1]
    assert found["table"]["mean loglik"].nunique() == 1


def test_the_guide_can_be_read_in_an_hour():
    pages = (ROOT / "docs" / "guide").glob("*.md")
    assert 2000 < sum(len(page.read_text().split()) for page in pages) <= 8000
