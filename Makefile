VENV := .venv
BIN := $(VENV)/bin
READY := $(VENV)/.installed
# Two test processes already fill two cores.
ONE_THREAD := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1

.PHONY: demo test test-slow test-lowest lint docs manual notebooks wheel validation bench setup clean

demo: $(READY)
	$(BIN)/bayeshiv run models/transfusion.toml --out results/transfusion

test: $(READY)
	$(ONE_THREAD) $(BIN)/pytest -q -n 2 --dist loadfile

test-slow: $(READY)
	$(ONE_THREAD) $(BIN)/pytest -q -n 2 --dist loadfile -m slow

test-lowest: $(READY)
	$(ONE_THREAD) sh scripts/check-lowest.sh

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

docs: $(READY)
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning docs build/docs

manual: $(READY)
	$(BIN)/python -m scripts.list_outputs
	$(BIN)/python -m scripts.refresh_manual

notebooks: $(READY)
	$(BIN)/python scripts/run_notebooks.py

wheel: $(READY)
	sh scripts/check-wheel.sh

validation: $(READY)
	$(BIN)/python -m validation
	$(BIN)/python -m validation.misfit

bench: $(READY)
	$(BIN)/python -m benchmarks

setup: $(READY)

# pip compiles bytecode as it installs, which keeps imports quick where PYTHONDONTWRITEBYTECODE is set.
$(READY): pyproject.toml
	PYTHON="$(PYTHON)" sh scripts/make-venv.sh $(VENV)
	$(BIN)/python -m pip install --quiet --compile --editable ".[dev]"
	touch $@

clean:
	rm -rf $(VENV) build results
