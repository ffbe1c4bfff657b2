PYTHON ?= python3
VENV ?= .venv
PINS ?= constraints.txt
EXTRAS ?= dev
BIN := $(VENV)/bin
READY := $(VENV)/.installed
DEV := $(VENV)/.installed-dev

# Some shells export ENV as the path of their start-up file.
ENV := $(if $(findstring /,$(ENV)),,$(ENV))
SWEEP ?= seeds
SEEDS ?= 5

.PHONY: help install train sweep test test-gpu test-learning test-lowest lint wheel bench reproduce docs

help: ## List the targets
	@awk -F ':.*## ' '/^[a-z-]+:.*## / {printf "  make %-14s %s\n", $$1, $$2}' Makefile

install: $(DEV) ## Build .venv with the tested versions of everything, tools included

# Both steps log to a file, whose end is shown if they fail.
pip = $(BIN)/python -m pip install $(1) >> $(VENV)/install.log 2>&1 \
	|| { tail -n 30 $(VENV)/install.log >&2; exit 1; }

$(READY): pyproject.toml $(PINS)
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' || { \
		echo "qppo-lightning needs Python 3.11 or newer, and $(PYTHON) is too old or missing." >&2; \
		echo "Name a newer one, as in: make $(MAKECMDGOALS) PYTHON=python3.12" >&2; exit 2; }
	@echo "Installing into $(VENV). This takes a few minutes, once." >&2
	@$(PYTHON) -m venv $(VENV)
	@$(call pip,-c $(PINS) torch -e .)
	@touch $@

$(DEV): $(READY)
	@echo "Adding the development tools to $(VENV)." >&2
	@$(call pip,-c $(PINS) -e '.[$(EXTRAS)]')
	@# The tests use only its schema check, and its own requirements would downgrade NumPy.
	@$(call pip,--no-deps sweeps==0.3.0)
	@touch $@

train: $(READY) ## Train: ALGO=qppo ENV=portfolio5 SEED=0 ALPHA=0.1 ARGS="key=value ..."
	@$(BIN)/qppo train $(call given,ALGO,algo) $(call given,ENV,env) $(call given,SEED,seed) \
		$(call given,ALPHA,alpha) $(ARGS)

# A key is passed only if its variable is set, so that ARGS="config=FILE" is not overridden.
given = $(if $($(1)),$(2)='$($(1))')

sweep: $(READY) ## Run sweeps/SWEEP.yaml, through W&B if you are logged in and else locally
	@$(BIN)/qppo sweep 'sweeps/$(SWEEP).yaml' online=auto $(ARGS)

test: $(DEV) ## Run the tests
	$(BIN)/pytest -q -n auto --maxprocesses 4 --dist worksteal $(ARGS)

test-learning: $(DEV) ## Check that the algorithms learn, at full size (hours)
	$(BIN)/pytest -q -n auto --maxprocesses 4 --dist worksteal -m slow $(ARGS)

test-gpu: $(DEV) ## Check every algorithm, both mixed precisions and two devices on CUDA
	@$(BIN)/python -c 'import sys, torch; torch.cuda.is_available() or sys.exit( \
		f"No GPU: torch {torch.__version__} finds no CUDA device, so nothing was checked.")'
	$(BIN)/pytest -q -n auto --maxprocesses 4 --dist worksteal -m gpu -rs $(ARGS)

test-lowest: ## Run the tests on the lowest versions that the package admits
	$(MAKE) test VENV=.venv-lowest PINS=constraints-lowest.txt EXTRAS=test

lint: $(DEV) ## Run ruff and mypy, and check the layers
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

wheel: $(DEV) ## Build the wheel into dist/
	$(BIN)/python -m build --wheel

bench: $(DEV) ## Measure speed and memory beside rejax and Stable-Baselines3; needs an idle machine
	@$(call pip,-c $(PINS) -e '.[bench]')
	$(BIN)/python -m benchmarks.speed $(ARGS)
	$(if $(ARGS),,$(BIN)/python -m benchmarks.reading)

reproduce: $(DEV) ## Run the paper's experiments with SEEDS=5 seeds and write docs/results.md
	$(BIN)/python -m benchmarks.reproduce --seeds $(SEEDS) $(ARGS)

docs: $(DEV) ## Build the manual into site/; `.venv/bin/mkdocs serve` shows it
	$(BIN)/mkdocs build --strict
