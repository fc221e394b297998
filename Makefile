PYTHON ?= python3
PORT ?= 9092
BIN := .venv/bin
# CI sets this to "-c constraints.txt", the versions that are known to work.
PINS ?=

# Others' clients, which the tests run. Their pins conflict, so each has its own environment.
CLIENTS := kserve mlserver
CLIENT_PINS := tests/serving/clients

QUICK := -n 2 --dist loadgroup -m "not external and not slow" --hypothesis-profile quick
LOWEST := .venv/lowest

# The tests start many processes, and each would compile its imports again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-quick test-lowest lint kafka seaweedfs bench pins clean

demo: .venv/.core
	@$(BIN)/online-sqn demo

# Tests with a broker often wait, so two cores keep four workers busy.
test: .venv/.test $(CLIENTS:%=.venv/clients/%/.installed)
	$(BIN)/pytest -n 4 --dist loadgroup $(ARGS)

# It lists its slowest tests, which are the ones to mark as slow when it has grown too long.
test-quick: .venv/.test
	$(BIN)/pytest $(QUICK) --durations 5 $(ARGS)

test-lowest: $(LOWEST)/.installed
	$(LOWEST)/bin/pytest $(QUICK) $(ARGS)

lint: .venv/.test .venv/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

kafka:
	@exec $(PYTHON) deploy/kafka/broker.py --port $(PORT)

seaweedfs: .venv/seaweedfs/bin/weed

bench: .venv/.bench
	$(BIN)/python -m benchmarks $(ARGS)

pins: $(BIN)/uv
	$(UV) pip compile pyproject.toml --upgrade --extra test --extra lint \
		--python-version 3.11 --no-header --no-annotate --output-file constraints.txt
	for client in $(CLIENTS); do \
		$(UV) pip compile $(CLIENT_PINS)/$$client.in --upgrade --python-version 3.11 \
			--no-header --no-annotate --output-file $(CLIENT_PINS)/$$client.txt || exit; \
	done

clean:
	rm -rf .venv .cache demo dist

# uv installs in seconds. Where it cannot, as with an index that only pip is told of, pip does.
UV = $(BIN)/uv --system-certs --quiet
install = $(UV) pip install --compile-bytecode --python $(BIN)/python $(PINS) --editable $(1) \
	|| $(BIN)/python -m pip install --quiet $(PINS) --editable $(1)

$(BIN)/uv:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --disable-pip-version-check 'uv>=0.11'

.venv/seaweedfs/bin/weed:
	@command -v micromamba >/dev/null || { echo "Needs micromamba, or SeaweedFS's weed on PATH" >&2; exit 1; }
	micromamba create --yes --quiet --prefix $(CURDIR)/.venv/seaweedfs \
		--override-channels --channel conda-forge seaweedfs=4.18

.venv/clients/%/.installed: $(CLIENT_PINS)/%.txt | $(BIN)/uv
	@echo "Installing $* into $(@D)"
	@$(PYTHON) -m venv --clear --without-pip $(@D)
	@$(UV) pip install --python $(@D)/bin/python --requirement $< \
		|| $(BIN)/python -m pip --python $(@D)/bin/python install --quiet --requirement $<
	@touch $@

# Each ">=" in pyproject.toml becomes "==", so a bound that cannot be installed is an error.
# All else keeps its version in constraints.txt if it can, since uv prefers what its output holds.
# pyspark is borrowed from .venv: it takes a minute to build, and the quick tests only import it.
$(LOWEST)/.installed: pyproject.toml constraints.txt | .venv/.test
	@echo "Installing the lowest versions into $(@D)"
	@$(PYTHON) -m venv --clear --without-pip $(@D)
	@grep -oE '[A-Za-z0-9_.-]+(\[[a-z,]+\])?>=[0-9.]+' pyproject.toml \
		| sed -E 's/(\[.*\])?>=/==/' > $(@D)/bounds.txt
	@echo pyspark > $(@D)/excluded.txt
	@cp constraints.txt $(@D)/pins.txt
	@$(UV) pip compile pyproject.toml --python $(@D)/bin/python --extra test \
			--constraint $(@D)/bounds.txt --excludes $(@D)/excluded.txt --output-file $(@D)/pins.txt \
		&& $(UV) pip install --python $(@D)/bin/python --no-deps --requirement $(@D)/pins.txt --editable . \
		&& ln -s $(CURDIR)/.venv/lib/*/site-packages/py4j $(CURDIR)/.venv/lib/*/site-packages/pyspark \
			$(@D)/lib/*/site-packages \
		|| $(BIN)/python -m pip --python $(@D)/bin/python install --quiet \
			--constraint $(@D)/bounds.txt --editable ".[test]"
	@touch $@

.venv/.core: pyproject.toml | $(BIN)/uv
	@echo "Installing online-sqn into .venv"
	@$(call install,.)
	@touch $@

.venv/.%: pyproject.toml | $(BIN)/uv
	@echo "Installing the $* extra into .venv"
	@$(call install,".[$*]")
	@touch $@
