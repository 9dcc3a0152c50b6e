PYTHON ?= python3
BIN := .venv/bin
# The release that the project is tested with. Any torch that pyproject.toml allows will do.
TORCH ?= torch==2.13.0

.PHONY: demo test

demo: .venv/train.stamp
	$(BIN)/dira demo

# The tests start hundreds of processes, which share the bytecode. mypy uses one core, so it runs
# beside them.
test: .venv/dev.stamp
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/python -m compileall -q protocol runtime trainer
	$(BIN)/mypy & $(BIN)/pytest -q -rfEs -n 2 --dist worksteal; tests=$$?; wait $$! && exit $$tests

.venv/%.stamp: pyproject.toml
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet "$(TORCH)"
	$(BIN)/pip install --quiet --editable ".[$*]"
	touch $@
