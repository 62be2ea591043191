PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/.installed
WORKERS ?= 2
FUZZ_SECONDS ?= 120
# The newest JAX needs a newer Python than the oldest that we support.
NEWEST_PYTHON ?= python3.13
QUICK := -q -n $(WORKERS) --dist loadfile --no-loadscope-reorder

.PHONY: run test test-all test-oldest test-newest test-accelerators test-accelerators-sample compilers check docs tutorials fuzz benchmarks install

run: $(INSTALLED)
	$(BIN)/jaxrisk backtest sp500 --input range --model recommended --model gjr-std \
		--model hs --refit-every 5 --out runs/example

test: $(INSTALLED)
	$(BIN)/pytest $(QUICK)

test-all: $(INSTALLED)
	$(BIN)/pytest -q -n $(WORKERS) -m "slow or not slow"

# Each dependency at the lower bound that pyproject.toml declares for it.
test-oldest:
	$(PYTHON) -m venv .venv-oldest
	sed -n '/^dependencies/,/^]/s/^ *"\(.*\)>=\([0-9.]*\)".*/\1==\2/p' pyproject.toml > .venv-oldest/bounds.txt
	.venv-oldest/bin/python -m pip install -q -c .venv-oldest/bounds.txt -e ".[test]"
	.venv-oldest/bin/pytest $(QUICK)

test-newest:
	$(NEWEST_PYTHON) -m venv .venv-newest
	.venv-newest/bin/python -m pip install -q --upgrade --upgrade-strategy eager -e ".[test]"
	.venv-newest/bin/pytest $(QUICK)

# JAX's compilers for a GPU and a TPU, which work with neither at hand. They are kept apart from
# the environment, so that no other process loads them.
compilers: $(INSTALLED)
	$(BIN)/python benchmarks/targets.py install

test-accelerators: compilers
	$(BIN)/pytest -q -rs -n $(WORKERS) --dist loadgroup tests/accelerators -m "slow or not slow"

test-accelerators-sample: compilers
	$(BIN)/pytest -q -rs -n $(WORKERS) --dist loadgroup tests/accelerators

check: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/python .ci/import_cycles.py

# From scratch, since an unchanged page can link to a heading that has gone.
docs: $(INSTALLED)
	rm -rf build/docs
	$(BIN)/python -m sphinx -q -W -c docs/site -d build/docs/cache docs build/docs/html
	$(BIN)/python docs/site/check.py build/docs/html
	@echo "open build/docs/html/index.html"

tutorials: $(INSTALLED)
	$(BIN)/python docs/site/tutorials.py

benchmarks: $(INSTALLED)
	$(BIN)/python -m pip install -q -c constraints.txt scivol
	$(BIN)/python benchmarks/everything.py

fuzz: $(INSTALLED)
	$(BIN)/python -m pip install -q -c constraints.txt atheris
	$(BIN)/python tests/fuzz/run.py --seconds $(FUZZ_SECONDS)

install: $(INSTALLED)

$(INSTALLED): pyproject.toml constraints.txt
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install -q -c constraints.txt -e ".[dev]"
	$(BIN)/python -m compileall -q jaxrisk kernels
	touch $@
