BIN := .venv/bin
READY := .venv/ready
PYTHON ?= python3
# conda: conda-forge. binary: the extra of that name. auto: the first, if it can be reached.
STACK ?= auto
EXTRAS ?= pinn,modflow,dev
# An activated .venv must not lend its Python to the script that may replace it.
INSTALL = PATH="$(subst $(CURDIR)/$(BIN):,,$(PATH))" "$(PYTHON)" scripts/install.py .venv \
	--stack $(STACK) --extras "$(EXTRAS)" --editable && touch $(READY)

.PHONY: setup demo test lint

setup:
	@$(INSTALL)

$(READY): environment.yml pyproject.toml constraints.txt
	@$(INSTALL)

demo: $(READY)
	test -f out/demo/case.toml || $(BIN)/fem-pickle init out/demo
	$(BIN)/fem-pickle run out/demo/case.toml --out out/demo/out

test: $(READY)
	$(BIN)/python -m pytest -n auto --maxprocesses 4 --dist loadfile

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
