# Every target does its own set-up. `make plate RANKS=2 ARGS="--seed 1"` passes options on.
RANKS ?= 8
ARGS ?=
BIN := .venv/bin
export PYTHON

.PHONY: plate setup test test-long test-docker test-slurm test-hosts test-openmpi lint benchmark \
	calibration calibration-continuum calibration-anywhere lock lock-conda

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

test-hosts: setup
	docker/test-hosts.sh

test-openmpi:
	docker/test-openmpi.sh $(ARGS)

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

# Whether the interval for the part itself covers the truth, on meshes that are too coarse.
calibration-continuum:
	@scripts/setup.sh benchmarks
	$(BIN)/python -m benchmarks.continuum $(ARGS)

# Parts and systems that may fail at any of many places.
calibration-anywhere:
	@scripts/setup.sh benchmarks
	$(BIN)/python -m benchmarks.anywhere $(ARGS)

# After a change to pyproject.toml. Needs uv; ARGS=--upgrade moves the pins that could stay.
lock:
	uv pip compile pyproject.toml --extra solver --extra dev --extra benchmarks --quiet \
		--python-version 3.12 --python-platform x86_64-manylinux_2_36 --no-annotate \
		--custom-compile-command "make lock" --output-file requirements.lock $(ARGS)

# After a change to environment.yml. The package that names this machine's processor is left out.
lock-conda:
	echo '# Written by `make lock-conda`, for Linux on x86-64-v3 or later.' >conda.lock
	PYTHON= scripts/setup.sh
	ls .venv/conda-meta | sed -nE '/microarch-level/d; s/^(.+)-(.+)-(.+)\.json$$/\1=\2=\3/p' | \
		LC_ALL=C sort >>conda.lock
