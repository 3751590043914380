PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin
FLOORS := build/floors
ON_FLOORS := cases dask export forecast formats remote report tables

.PHONY: demo test test-all test-long test-clusters test-floors lint docs site bench validate

# The tests fill the cores with processes, on which idle BLAS threads would spin.
export OPENBLAS_NUM_THREADS = 1

demo: $(VENV)/.has-distpc
	$(BIN)/distpc demo --out out/demo

test: $(VENV)/.has-test
	$(BIN)/pytest -n 2 --dist worksteal -m "not long" $(PYTEST_ARGS)

# About 45 minutes, as root, with the programs that .ci/run installs.
test-all: test test-long test-clusters test-floors

test-long: $(VENV)/.has-test
	$(BIN)/pytest -n 2 --dist worksteal -m long $(PYTEST_ARGS)

# The servers get a network and a hosts file of their own.
test-clusters: $(VENV)/.has-test build/servers/bin/kube-apiserver
	$(BIN)/python -m tests.clusters.image
	cp /etc/hosts build/hosts
	PATH="$(CURDIR)/build/servers/bin:$$PATH" unshare --net --mount sh -ec 'ip link set lo up; \
		ip address add 127.0.0.2/8 dev lo; mount --bind build/hosts /etc/hosts; \
		exec $(BIN)/pytest -o addopts=-ra tests/clusters $(PYTEST_ARGS)'

# The demo and the tests of each part that leans on a library, on the lowest versions allowed.
test-floors: export NUMBA_CACHE_DIR = $(CURDIR)/$(FLOORS)/compiled
test-floors: $(FLOORS)/.has-floors
	$(FLOORS)/bin/distpc demo
	$(FLOORS)/bin/pytest -n 2 --dist worksteal -m "not long" $(ON_FLOORS:%=tests/test_%.py) $(PYTEST_ARGS)

lint: $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-logo
	$(BIN)/mypy

docs: $(VENV)/.has-docs
	{ sed '/^<!-- Made by/q' docs/config.md && echo && $(BIN)/python -m distpc.config.reference; } > $(VENV)/config.md
	mv $(VENV)/config.md docs/config.md
	$(BIN)/python docs/make_reference.py > $(VENV)/reference.md
	mv $(VENV)/reference.md docs/reference.md
	$(BIN)/python -c 'import sys, nbclient, nbformat; book = nbformat.read(sys.argv[1], 4); nbformat.write(nbclient.execute(book, record_timing=False), sys.argv[1])' \
		docs/tutorial.ipynb

# This also executes the notebook. An error in it, or a broken link, fails the build.
site: $(VENV)/.has-docs
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning docs build/site

bench: $(VENV)/.has-bench
	for name in likelihood densities reading whole_run scaling against_release span month; do $(BIN)/python -m benchmarks.$$name || exit; done

validate: $(VENV)/.has-distpc
	$(BIN)/python -m validation

$(BIN)/pip:
	$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "distpc needs Python 3.11+: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-distpc: pyproject.toml constraints.txt | $(BIN)/pip
	$(BIN)/pip install --quiet --constraint constraints.txt --editable .
	touch $@

# boto3 is held to botocore's version, or pip would try hundreds.
$(FLOORS)/.has-floors: pyproject.toml
	$(PYTHON) -m venv --clear $(FLOORS)
	$(FLOORS)/bin/python tests/floors.py > $(FLOORS)/floors.txt
	$(FLOORS)/bin/pip install --quiet --constraint $(FLOORS)/floors.txt --editable '.[hpc,kubernetes]'
	$(FLOORS)/bin/pip freeze --exclude-editable | sed 'p; s/^botocore/boto3/' | sort -u > $(FLOORS)/installed.txt
	$(FLOORS)/bin/pip install --quiet --constraint $(FLOORS)/installed.txt \
		flask flask-cors hypothesis 'moto[s3]' playwright pytest pytest-xdist
	touch $@

build/servers/bin/kube-apiserver:
	micromamba create --quiet --yes --prefix "$(CURDIR)/build/servers" --override-channels --channel conda-forge \
		kubernetes-server=1.34 kubernetes-client=1.34 etcd minio-server minio-client

.PRECIOUS: $(VENV)/.has-%
$(VENV)/.has-%: pyproject.toml constraints.txt | $(BIN)/pip
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[$*]'
	touch $@
