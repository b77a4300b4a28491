PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/.installed
TRAINING := .venv/.installed-for-training
FLATLAND := .venv-flatland/.installed

# The tests start Python many times, and each start would compile its imports again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: install flatland train test combinations without bounds lint docs reference

install: $(INSTALLED)

flatland: $(FLATLAND)

# The pip that comes with Python 3.11 takes twice as long as today's.
$(BIN)/pip:
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --upgrade pip

$(TRAINING): pyproject.toml constraints.txt | $(BIN)/pip
	$(BIN)/pip install --quiet --constraint constraints.txt --editable .
	touch $@

$(INSTALLED): pyproject.toml constraints.txt | $(BIN)/pip
	$(BIN)/pip install --quiet --constraint constraints.txt --editable ".[dev]"
	touch $@ $(TRAINING)

# flatland-rl needs an older numpy. Its other dependencies serve notebooks and servers, and would triple the install.
$(FLATLAND):
	$(PYTHON) -m venv .venv-flatland
	.venv-flatland/bin/pip install --quiet --upgrade pip
	.venv-flatland/bin/pip install --quiet --no-compile "numpy<2" attrs fastenum importlib_resources matplotlib msgpack-numpy networkx click "pandas<3" tqdm
	.venv-flatland/bin/pip install --quiet --no-compile --no-deps flatland-rl==4.3.0
	touch $@

train: $(TRAINING)
	$(BIN)/python -m marl_rail.train obs=image $(ARGS)

test: $(INSTALLED) $(FLATLAND)
	$(BIN)/python -m pytest --numprocesses 2 --dist loadgroup $(ARGS)

# `make test` has a sample of these.
combinations: $(INSTALLED)
	$(BIN)/python -m pytest --numprocesses 2 tests/project/test_combinations.py --all-combinations $(ARGS)

# The tests of all that is left once the kind KIND is removed.
without: $(INSTALLED) $(FLATLAND)
	$(BIN)/python tests/support/without_kind.py $(KIND) --numprocesses 2 --dist loadgroup $(ARGS)

# A normal run checks no index. Optimising would only take time here.
bounds: $(INSTALLED)
	NUMBA_BOUNDSCHECK=1 NUMBA_OPT=0 $(BIN)/python -m pytest tests/sim/test_kernel_properties.py tests/kinds/displib/test_displib_properties.py tests/_compile/test_compile.py

# A broken link or anchor is an error.
docs: $(INSTALLED)
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env --conf-dir docs . site

# The pages that are generated from the code. A test fails while they are out of date.
reference: $(INSTALLED)
	$(BIN)/python docs/write_reference.py docs/reference

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
