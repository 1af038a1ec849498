BIN := .venv/bin
READY := .venv/ready

.PHONY: setup demo test lint

setup: $(READY)

$(READY): pyproject.toml constraints.txt
	PYTHON="$(PYTHON)" sh scripts/setup.sh .venv --editable ".[binary,pinn,modflow,dev]"
	touch $@

demo: $(READY)
	test -f out/demo/case.toml || $(BIN)/fem-pickle init out/demo
	$(BIN)/fem-pickle run out/demo/case.toml --out out/demo/out

test: $(READY)
	$(BIN)/python -m pytest

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
