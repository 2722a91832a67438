PYTHON ?= python3
BIN := .venv/bin
# Tests start hundreds of processes, and with this set each would compile the source again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test slow faults guard check format bench emulate boot nat home-assistant

demo: .venv/.installed
	$(BIN)/gridpact demo

# Many tests wait for real time, so three at once keep two cores busy.
test: .venv/.developing
	$(BIN)/pytest -n 3 -m "not slow" $(PYTEST_FLAGS)

slow: .venv/.developing
	$(BIN)/pytest -n 3 -m slow

faults: .venv/.installed
	$(BIN)/gridpact faults --schedules 10000

guard: .venv/.developing
	$(BIN)/pytest -n 2 --dist=loadfile tests/releases $(PYTEST_FLAGS)

emulate: .venv/.developing
	$(BIN)/pytest tests/deploy/emulated.py

# These two need root, and run in a network namespace of their own.
APART := unshare --net sh -c 'ip link set lo up && exec "$$@"' -

boot: .venv/.developing
	PYTHONPATH=tests $(BIN)/python tests/deploy/booted.py
	$(APART) $(BIN)/pytest tests/deploy/booted.py $(PYTEST_FLAGS)

nat: .venv/.developing
	$(APART) $(BIN)/pytest -s tests/deploy/routed.py

home-assistant: .venv/.developing .venv/hass/bin/hass
	HASS_PYTHON=.venv/hass/bin/python $(BIN)/pytest tests/home_assistant/real.py

bench: export OPENBLAS_NUM_THREADS = 1
bench: .venv/.developing
	for name in clearing rounds node scale planning simulating ledger reader community traffic phases; do $(BIN)/python benchmarks/$$name.py && echo || exit; done

check: .venv/.developing
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

format: .venv/.developing
	$(BIN)/ruff format .
	$(BIN)/ruff check --fix .

$(BIN)/pip:
	$(PYTHON) -m venv .venv

# The last release that runs on Python 3.11. It cannot import a later josepy.
.venv/hass/bin/hass:
	$(PYTHON) -m venv .venv/hass
	.venv/hass/bin/pip install --quiet --disable-pip-version-check homeassistant==2024.3.3 'josepy<2'

.venv/.installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check --editable .
	touch $@

.venv/.developing: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[dev]'
	touch $@ .venv/.installed
