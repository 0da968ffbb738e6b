# Each target makes the virtual environment that it needs.
PYTHON ?= python3
RUN := .venv
DEV := .venv-dev
FRAMEWORKS := .venv-frameworks
LAYERS := policies baselines training benchmark

.PHONY: run test lint test-frameworks leaderboard

run: $(RUN)/installed
	$(RUN)/bin/aloha-env benchmark

test: lint
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(DEV)/bin/pytest -n auto --maxprocesses 4 --dist worksteal

# mypy cannot follow the mapping of folders to packages, so it reads links that are laid out as installed.
lint: $(DEV)/installed
	$(DEV)/bin/ruff check .
	$(DEV)/bin/ruff format --check .
	rm -rf build/typed
	find aloha_env $(LAYERS) -name '*.py' | while read -r file; do \
	    link=build/typed/aloha_env/$${file#aloha_env/}; mkdir -p "$${link%/*}"; ln -s "$(CURDIR)/$$file" "$$link"; \
	done
	cd build/typed && ../../$(DEV)/bin/mypy --config-file ../../pyproject.toml --cache-dir ../../.mypy_cache aloha_env

test-frameworks: $(FRAMEWORKS)/installed
	$(FRAMEWORKS)/bin/pytest -m frameworks tests/test_examples.py

leaderboard: $(RUN)/installed
	$(RUN)/bin/aloha-env leaderboard rebuild --board benchmark/leaderboard/shipped
	$(RUN)/bin/aloha-env leaderboard publish --out docs/standings

$(RUN)/installed: pyproject.toml
	$(PYTHON) -m venv $(RUN)
	$(RUN)/bin/pip install --quiet --editable .
	touch $@

$(DEV)/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv $(DEV)
	$(DEV)/bin/pip install --quiet --constraint constraints.txt --editable ".[train,ray,dev]"
	touch $@

# RLlib pins an older Gymnasium, so it gets an environment of its own.
$(FRAMEWORKS)/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv $(FRAMEWORKS)
	$(FRAMEWORKS)/bin/pip install --quiet --constraint constraints.txt --editable . "ray[rllib]" torchrl pytest hypothesis
	touch $@
