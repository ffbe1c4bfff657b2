PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
READY := $(VENV)/.installed

# Some shells export ENV as the path of their start-up file.
ENV := $(if $(findstring /,$(ENV)),,$(ENV))
SWEEP ?= seeds
SEEDS ?= 5

.PHONY: help install train sweep test test-learning lint wheel bench reproduce docs

help: ## List the targets
	@awk -F ':.*## ' '/^[a-z-]+:.*## / {printf "  make %-14s %s\n", $$1, $$2}' Makefile

install: $(READY) ## Build .venv with the tested versions; every other target does so if needed

$(READY): pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' || { \
		echo "qppo-lightning needs Python 3.11 or newer, and $(PYTHON) is too old or missing." >&2; \
		echo "Name a newer one, as in: make $(MAKECMDGOALS) PYTHON=python3.12" >&2; exit 2; }
	@echo "Installing into $(VENV). This takes a few minutes, once." >&2
	@$(PYTHON) -m venv $(VENV)
	@$(BIN)/python -m pip install -c constraints.txt torch==2.13.0 -e '.[dev]' \
		> $(VENV)/install.log 2>&1 || { tail -n 30 $(VENV)/install.log >&2; exit 1; }
	@# The tests use only its schema check, and its own requirements would downgrade NumPy.
	@$(BIN)/python -m pip install --no-deps sweeps==0.3.0 >> $(VENV)/install.log 2>&1
	@touch $@

train: $(READY) ## Train: ALGO=qppo ENV=portfolio5 SEED=0 ALPHA=0.1 ARGS="key=value ..."
	@$(BIN)/qppo train $(call given,ALGO,algo) $(call given,ENV,env) $(call given,SEED,seed) \
		$(call given,ALPHA,alpha) $(ARGS)

# A key is passed only if its variable is set, so that ARGS="config=FILE" is not overridden.
given = $(if $($(1)),$(2)='$($(1))')

sweep: $(READY) ## Run sweeps/SWEEP.yaml, through W&B if you are logged in and else locally
	@$(BIN)/qppo sweep 'sweeps/$(SWEEP).yaml' online=auto $(ARGS)

test: $(READY) ## Run the tests
	$(BIN)/pytest -q -n auto --maxprocesses 4 $(ARGS)

test-learning: $(READY) ## Check the learning targets at full size (about 20 minutes on 2 cores)
	$(BIN)/pytest -q -n auto --maxprocesses 4 -m slow $(ARGS)

lint: $(READY) ## Run ruff and mypy
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

wheel: $(READY) ## Build the wheel into dist/
	$(BIN)/python -m build --wheel

bench: $(READY) ## Measure speed and memory beside Stable-Baselines3; needs an idle machine
	$(BIN)/python -m benchmarks.speed $(ARGS)

reproduce: $(READY) ## Run the paper's experiments with SEEDS=5 seeds and write docs/results.md
	$(BIN)/python -m benchmarks.reproduce --seeds $(SEEDS) $(ARGS)

docs: $(READY) ## Write the list of keys into docs/settings.md
	$(BIN)/python -m benchmarks.pages
