PYTHON ?= python3
VENV ?= .venv
JOB ?= jobs/gbm.toml
OUT ?= runs/$(basename $(notdir $(JOB)))

export PATH := $(abspath $(VENV))/bin:$(PATH)
BIN := $(VENV)/bin
READY := $(VENV)/.installed
PYTEST := $(BIN)/python -m pytest -q
TWO_RANKS := $(BIN)/mpirun -n 2 $(BIN)/python
STUDIES := reproduce diversity coverage auto-study hard-study random-study free-flight eight-aircraft event-cases
STUDIES += formats-study traffic-study storm-study sum-study fleet-study picture net-study
STUDIES += question-study

.PHONY: install run test test-browser test-cluster test-install test-studies test-slow
.PHONY: lint bench $(STUDIES)

install: $(READY)

$(READY): pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable '.[mpich,dev]'
	touch $@

run: $(READY)
	$(BIN)/mpirun -n 2 $(BIN)/rare-hpc run '$(JOB)' --out '$(OUT)'

# Under `python -m mpi4py`, a failure on one rank ends the others instead of hanging them.
test: $(READY)
	$(PYTEST) -n 2 --dist worksteal -m 'not (mpi or browser or cluster or installs or studies or slow)'
	$(TWO_RANKS) -m mpi4py -m pytest -q -x -p no:cacheprovider --with-mpi tests/engine/test_mpi.py

test-browser: $(READY)
	$(PYTEST) -m browser

test-cluster: $(READY)
	unshare --net --mount --uts --pid --fork --mount-proc --kill-child \
		tests/cluster/isolated.sh $(PYTEST) -m cluster

test-install: $(READY)
	$(PYTEST) -m installs

test-studies: $(READY)
	$(PYTEST) -n 2 --dist worksteal -m 'studies and not slow'

test-slow: $(READY)
	$(PYTEST) -m slow

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

.PHONY: reference
reference: $(READY)
	$(BIN)/python docs/reference/generate.py

reproduce coverage: $(READY)
	$(TWO_RANKS) -m mpi4py -m analysis.$@

auto-study hard-study random-study free-flight eight-aircraft question-study: $(READY)
	$(TWO_RANKS) -m mpi4py -m analysis.$(subst -,_,$@) $(ARGS)

fleet-study: $(READY)
	$(TWO_RANKS) -m mpi4py -m analysis.random_study --fleets $(ARGS)

sum-study: $(READY)
	$(TWO_RANKS) -m mpi4py -m analysis.random_study --sums $(ARGS)

diversity event-cases picture: $(READY)
	$(BIN)/python -m analysis.$(subst -,_,$@)

formats-study: $(READY)
	$(BIN)/python -m analysis.formats_study $(FORMATS)

traffic-study: $(READY)
	$(TWO_RANKS) -m mpi4py -m analysis.traffic_study $(TRAFFIC)

.PHONY: bluesky-study
bluesky-study: $(READY) $(VENV)-bluesky-simulator/.installed
	$(BIN)/python -m analysis.bluesky_study $(VENV)-bluesky-simulator/bin/python \
		'$(or $(SCENARIOS),$(error Give a folder: make bluesky-study SCENARIOS=bluesky/scenario))'

# Each peer gets an environment of its own; `particles` pins an old NumPy.
PEERS := particles openturns

$(VENV)-%/.installed:
	$(PYTHON) -m venv $(VENV)-$*
	$(VENV)-$*/bin/python -m pip install --quiet $*
	touch $@

.PHONY: scram-study
scram-study: $(READY)
	$(BIN)/python -m analysis.scram_study \
		'$(or $(TREES),$(error Give a folder: make scram-study TREES=scram/input/Aralia))'

storm-study: $(READY) $(VENV)-stormpy/.installed
	$(BIN)/python -m analysis.storm_study --storm-python $(VENV)-stormpy/bin/python $(TREES)

net-study: $(READY) $(VENV)-stormpy/.installed
	$(BIN)/python -m analysis.net_study --storm-python $(VENV)-stormpy/bin/python \
		'$(or $(NETS),$(error Give a folder: make net-study NETS=FOLDER))'

bench: $(READY) $(PEERS:%=$(VENV)-%/.installed)
	$(BIN)/python -m analysis.bench $(foreach x,$(PEERS),--$(x)-python $(VENV)-$(x)/bin/python) \
		$(if $(FORMATS),--formats $(firstword $(FORMATS))) $(ONLY)
