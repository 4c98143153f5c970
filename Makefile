PYTHON ?= python3
BIN := .venv/bin

# Undirected networks to time as well, such as the CAIDA router map.
NETWORKS ?=

.PHONY: demo test bench

demo: .venv/installed
	$(BIN)/python examples/les_miserables.py

test: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache
	$(BIN)/pytest -q -n 2

bench: .venv/peers
	$(BIN)/python benchmarks/sparse.py $(NETWORKS)
	$(BIN)/python benchmarks/dense.py
	$(BIN)/python benchmarks/scaling.py
	$(BIN)/python benchmarks/unrolled.py
	$(BIN)/python benchmarks/tasks.py $(NETWORKS)

# qpth asks for an old NumPy that it does not need.
.venv/peers: .venv/installed
	$(BIN)/pip install -q -e ".[bench]"
	$(BIN)/pip install -q --no-deps qpth==0.0.18
	touch $@

# Users get a range of PyTorch releases; development is on this one.
.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install -q torch==2.13.0
	$(BIN)/pip install -q -e ".[dev]"
	touch $@
