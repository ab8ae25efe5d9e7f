# Every target does its own set-up. `make plate RANKS=2 ARGS="--seed 1"` passes options on.
RANKS ?= 8
ARGS ?=
BIN := .venv/bin
export PYTHON

.PHONY: plate setup test test-long test-docker test-slurm lint benchmark calibration lock

plate: setup
	$(BIN)/mpirun -n $(RANKS) $(BIN)/python -m app.plate $(ARGS)

setup:
	@scripts/setup.sh dev

test: setup
	$(BIN)/pytest -n 2 --dist worksteal $(ARGS)

# The long statistical checks, and installing from a wheel and from a git URL.
test-long: setup
	$(BIN)/pytest -n 2 --dist worksteal -m slow $(ARGS)

test-docker:
	docker/test-image.sh

test-slurm: setup
	docker/test-slurm.sh

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

benchmark:
	@scripts/setup.sh benchmarks
	$(BIN)/python -m benchmarks.speed $(ARGS)

calibration:
	@scripts/setup.sh benchmarks
	$(BIN)/python -m benchmarks.calibration $(ARGS)

# After a change to the dependencies. Needs uv; ARGS=--upgrade moves the pins that could stay.
lock:
	uv pip compile pyproject.toml --extra solver --extra dev --extra benchmarks --quiet \
		--python-version 3.12 --python-platform x86_64-manylinux_2_36 --no-annotate \
		--custom-compile-command "make lock" --output-file requirements.lock $(ARGS)
