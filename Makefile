# Each target makes the virtual environment that it needs.
PYTHON ?= python3
RUN := .venv
DEV := .venv-dev
FRAMEWORKS := .venv-frameworks
OLDEST := .venv-oldest
NEWEST := .venv-newest
LAYERS := policies baselines training benchmark
ONE_THREAD := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1
PYTEST := pytest -n auto --maxprocesses 4 --dist worksteal
QUICK := $(addprefix tests/,agents channels dynamics envs/test_ecosystem.py envs/test_settings.py scenarios \
    policies/test_solver.py wrappers/test_wrappers.py benchmark/evaluation/test_metrics.py test_docs.py test_package.py)
# The source files that the manual links to.
LINKED := aloha_env/dynamics/slot.py aloha_env/scenarios/wifi-anywhere.toml baselines/protocols/splitting.py \
    baselines/protocols/tree.py benchmark/leaderboard/rules.py training/trainers/recipes.toml
# The first of these that starts. PYENV_VERSION lets pyenv's shims answer too.
NEWEST_PYTHON ?= $(firstword $(foreach version,3.15 3.14 3.13 3.12 3.11,$(shell \
    PYENV_VERSION=$(version) python$(version) -c 'import sys; print(sys.executable)' 2>/dev/null)))

# The tests start many interpreters, and each would otherwise compile all that it imports.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: run test quick lint pytest test-release test-newest test-frameworks test-ns3 test-oldest leaderboard bounds tunings docs sources

run: $(RUN)/installed
	$(RUN)/bin/aloha-env benchmark

# Side by side, so that no core waits.
test: $(DEV)/installed
	$(MAKE) -j3 lint docs pytest

pytest: $(DEV)/installed
	$(ONE_THREAD) $(DEV)/bin/$(PYTEST)

quick: $(DEV)/installed
	$(DEV)/bin/ruff check .
	$(DEV)/bin/ruff format --check .
	$(ONE_THREAD) $(DEV)/bin/$(PYTEST) -q -m 'not slow' $(QUICK)

test-newest: $(NEWEST)/installed
	$(ONE_THREAD) $(NEWEST)/bin/$(PYTEST)
	$(NEWEST)/bin/pytest -m frameworks -k jax tests/frameworks/test_jax.py tests/release/test_surface.py tests/test_examples.py

lint: $(DEV)/installed sources
	$(DEV)/bin/ruff check .
	$(DEV)/bin/ruff format --check .
	cd build/typed && ../../$(DEV)/bin/mypy --config-file ../../pyproject.toml --cache-dir ../../.mypy_cache aloha_env

# The pages are copied with all that they link to, so that the same links work in the repository and on the site.
docs: $(DEV)/installed sources
	rm -rf build/manual && mkdir -p build/manual
	cp -R README.md CHANGELOG.md CITATION.cff docs examples build/manual
	$(DEV)/bin/aloha-env leaderboard publish --out build/manual/docs/standings
	tar c $(LINKED) | tar x -C build/manual
	$(DEV)/bin/mkdocs build --strict

# mypy and mkdocstrings cannot follow the mapping of folders to packages, so they read links that are laid out as installed.
sources:
	rm -rf build/typed
	find aloha_env $(LAYERS) -name '*.py' | while read -r file; do \
	    link=build/typed/aloha_env/$${file#aloha_env/}; mkdir -p "$${link%/*}"; ln -s "$(CURDIR)/$$file" "$$link"; \
	done

test-release: $(DEV)/installed
	$(ONE_THREAD) $(DEV)/bin/$(PYTEST) -m 'release and not frameworks'

test-frameworks: $(FRAMEWORKS)/installed
	$(FRAMEWORKS)/bin/pytest -m frameworks tests/test_examples.py tests/release tests/frameworks

test-ns3: $(DEV)/installed
	$(MAKE) -C examples/ns3 has-ns3
	$(DEV)/bin/pytest -m ns3 tests/test_ns3.py

# The floors in pyproject.toml are versions with which this passes.
test-oldest: $(OLDEST)/installed
	$(OLDEST)/bin/python examples/step_loop.py
	$(OLDEST)/bin/python -c 'import aloha_env, pettingzoo; pettingzoo.make("parallel", "aloha_env/aloha-v0").reset()'
	$(OLDEST)/bin/aloha-env benchmark --scenario asymmetric-2 --effort 0.02 --out build/oldest
	$(OLDEST)/bin/aloha-env leaderboard publish --out build/oldest
	$(OLDEST)/bin/aloha-env evaluate --help

leaderboard: $(RUN)/installed
	$(RUN)/bin/aloha-env leaderboard rebuild --board benchmark/leaderboard/shipped-2
	$(RUN)/bin/aloha-env leaderboard publish --out docs/standings

# Each file in policies/data/bounds is the output of one command, and is named SCENARIO[_BUDGET[_EFFORT]].json.
# The budgets other than 10 dB are for the paper's figures.
BOUNDS := symmetric-5-fast unequal-10 ack-only-10 noisy-10 bursty-20 crowd-100 fading-8 \
    $(foreach name,symmetric-5 asymmetric-2,$(foreach db,0 5 10 15 20 25 30,$(name)_$(db))) \
    $(foreach name,asymmetric-10 capture-10,$(name)_10_6 $(foreach db,0 5 15 20 25 30,$(name)_$(db)_0.2))

bounds: $(RUN)/installed
	for name in $(BOUNDS); do \
	    $(RUN)/bin/aloha-env bound --recompute --json --scenario $$(echo $$name | sed 's/_/ --snr-db /; s/_/ --effort /') \
	    > $(RUN)/bound && mv $(RUN)/bound policies/data/bounds/$$name.json || exit 1; \
	done

# Likewise for policies/data/settings, whose files are named PROTOCOL.TASK.json. Without its file a protocol is tuned anew.
TUNINGS := $(basename $(notdir $(wildcard policies/data/settings/*.json)))

tunings: $(RUN)/installed
	for name in $(TUNINGS); do \
	    rm -f policies/data/settings/$$name.json; \
	    $(RUN)/bin/aloha-env evaluate --json --policy $${name%%.*} --scenario $${name#*.} \
	    > $(RUN)/tuning && mv $(RUN)/tuning policies/data/settings/$$name.json || exit 1; \
	done

$(RUN)/installed: pyproject.toml
	$(PYTHON) -m venv $(RUN)
	$(RUN)/bin/pip install --quiet --editable .
	touch $@

$(DEV)/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv $(DEV)
	$(DEV)/bin/pip install --quiet --no-compile --constraint constraints.txt --editable ".[train,onnx,ray,docs,dev]"
	touch $@

# RLlib pins an older Gymnasium, so it gets an environment of its own. marl-eval pins a pandas that no longer builds.
$(FRAMEWORKS)/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv $(FRAMEWORKS)
	$(FRAMEWORKS)/bin/pip install --quiet --constraint constraints.txt --editable ".[train,ray,onnx,benchmarl,jax]" "ray[rllib]" \
	    flax optax jaxmarl skrl colorama pytest hypothesis nbclient
	$(FRAMEWORKS)/bin/pip install --quiet --no-deps id-marl-eval
	touch $@

$(OLDEST)/installed: pyproject.toml
	$(PYTHON) -m venv --clear $(OLDEST)
	sed -n '/^dependencies/,/^]/s/ *"\(.*\)>=\([0-9.]*\).*/\1==\2/p' pyproject.toml > $(OLDEST)/floors.txt
	$(OLDEST)/bin/pip install --quiet --constraint $(OLDEST)/floors.txt --editable .
	touch $@

$(NEWEST)/installed: pyproject.toml
	$(NEWEST_PYTHON) -m venv --clear $(NEWEST)
	$(NEWEST)/bin/pip install --quiet --no-compile --editable ".[onnx,ray,jax]" flax optax jaxmarl \
	    build hypothesis ipykernel mpe2 nbclient pytest pytest-xdist setuptools supersuit
	touch $@
