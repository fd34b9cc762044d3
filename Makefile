VENV := .venv
BIN := $(VENV)/bin
READY := $(VENV)/.installed

.PHONY: demo test test-slow lint setup clean

demo: $(READY)
	$(BIN)/bayeshiv run models/transfusion.toml --out results/transfusion

test: $(READY)
	$(BIN)/pytest -q -n 2 --dist loadfile

test-slow: $(READY)
	$(BIN)/pytest -q -n 2 --dist loadfile -m slow

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

setup: $(READY)

# pip compiles bytecode as it installs, which keeps imports quick where PYTHONDONTWRITEBYTECODE is set.
$(READY): pyproject.toml
	PYTHON="$(PYTHON)" sh scripts/make-venv.sh $(VENV)
	$(BIN)/python -m pip install --quiet --compile --editable ".[dev]"
	touch $@

clean:
	rm -rf $(VENV) results
