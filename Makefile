PYTHON ?= python3
BIN := .venv/bin

.PHONY: bounds demo test test-kafka-3 lint broker soak bench

demo: .venv/installed
	$(BIN)/glbstream demo --kafka
	@echo "For those commands, first run: source $(BIN)/activate"

test: .venv/installed-dev
	$(BIN)/pytest --numprocesses 3 --dist loadfile --no-loadscope-reorder

test-kafka-3: .venv/installed-dev
	GLB_TEST_BROKER= GLB_TEST_KAFKA=3.9.1 $(BIN)/pytest tests/kafka/test_dispatch.py

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

# A cache of its own, since numba's does not know whether bounds were checked.
bounds: .venv/installed-dev
	NUMBA_BOUNDSCHECK=1 NUMBA_CACHE_DIR=.venv/checked $(BIN)/pytest --numprocesses 2 --dist loadfile \
		tests/codec/test_bulk.py tests/agents/test_columns.py tests/agents/test_written_batches.py \
		-k "not same_outcomes"

broker: .venv/installed
	$(BIN)/glbstream up --no-worker

soak: .venv/installed-dev
	$(BIN)/python -m tests.system --seeds 5000
	$(BIN)/python -m tests.kafka.soak --faults 100

bench: .venv/installed-dev
	$(BIN)/pip install --quiet --editable '.[bench]'
	$(BIN)/python -m bench.dispatcher.throughput
	$(BIN)/python -m bench.dispatcher.latency
	$(BIN)/python -m bench.end_to_end.empty
	$(BIN)/python -m bench.end_to_end.tasks
	$(BIN)/python -m bench.dispatcher.variants
	$(BIN)/python -m bench.dispatcher.footprint
	$(BIN)/python -m bench.dispatcher.recovery
	$(BIN)/python -m bench.engine
	$(BIN)/python -m bench.dispatcher.pools
	$(BIN)/python -m bench.queues.scale
	$(BIN)/python -m bench.queues.operating
	$(BIN)/python -m bench.queues.payloads
	$(BIN)/python -m bench.queues.burst
	$(BIN)/python -m bench.machines.busy
	$(BIN)/python -m bench.machines.crowd
	$(BIN)/python -m bench.history.what_if
	$(BIN)/python -m bench.end_to_end.race

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and \
		"glbstream needs Python 3.11 or later. Name one, as in: make demo PYTHON=python3.13")'
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/python
	@echo Installing into .venv, which takes about a minute.
	$(BIN)/pip install --quiet --editable '.[local]'
	@touch $@

.venv/installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable '.[dev]'
	@touch $@ .venv/installed
