# Every target installs what it needs, and leaves no process behind. See docs/testing.md.
SHELL := bash
.SHELLFLAGS := -euo pipefail -c

export CARGO_TARGET_DIR ?= $(HOME)/.cache/lockstep-target
# The tests may install Debian's older rustc for WebAssembly, which must not come first.
export PATH := $(HOME)/.cargo/bin:$(PATH)
TESTBED_CACHE ?= $(HOME)/.cache/lockstep-testbed
PROFILE ?= debug
MYSQL ?= mariadb

# Cargo picks features by the packages that it is given, so anything less than the workspace would build dependencies twice.
CARGO_FLAGS := --workspace --locked $(if $(filter release,$(PROFILE)),--release)
BINARIES := $(CARGO_TARGET_DIR)/$(PROFILE)
TESTBED := e2e/testbed/testbed
PYTHON_TOOLS := $(TESTBED_CACHE)/python/bin
RUN_TESTS := $(PYTHON_TOOLS)/python e2e/run_tests.py $(CARGO_FLAGS) --
ON_KIND := $(TESTBED) with cluster,kafka,postgres,s3
KIND_TESTS := cargo test $(CARGO_FLAGS) --offline --test kind --
HARNESS := env PYTHONPATH=e2e/bench $(TESTBED_CACHE)/bench/python/bin/python -Bm harness
TUTORIAL := env BINARIES=$(BINARIES) bash --rcfile $(CURDIR)/e2e/demo/tutorial.sh -i

# The servers that only one connector needs. A test that uses one has `interop_` in its name, or in its module's.
INTEROP_SERVERS := pgbouncer

# Most tests spend their time waiting on a server, so more of them run at once than there are cores.
export RUST_TEST_THREADS ?= 4
# Those on the cluster also wait for pods, and for their turn to stop the operator.
KIND_TEST_THREADS ?= 6

.PHONY: help build build-tests test interop fuzz breaks e2e chaos soak demo demo-local tutorial tutorial-kind bench bench-handover bench-state bench-stages scale scale-partitions dist lint crd

help: ## List the targets
	@sed -n 's/^\([a-z0-9-]*\):.*## /\1\t/p' Makefile | expand -t 16

build: ## Build lockstep and lockstep-operator; PROFILE=release optimises them
	@$(TESTBED) install rust
	@echo "==> Building into $(BINARIES)"
	@cargo build $(CARGO_FLAGS)

# One call of Cargo keeps the cores busier than one for the binaries and another for the tests.
build-tests:
	@$(TESTBED) install rust,wasm,time
	@cargo build $(CARGO_FLAGS) --bins --tests

test: build-tests ## Run the tests that need no cluster, but for those of interop; ONLY=word picks tests by name
	@$(TESTBED) with kafka,postgres,$(MYSQL),s3,python $(RUN_TESTS) --skip interop_ $(ONLY)

# The worker of release 0.1.0, from the history.
$(BINARIES)/lockstep-0.1.0:
	@$(TESTBED) install rust
	mkdir -p $(CARGO_TARGET_DIR)/0.1.0/source $(BINARIES)
	git archive a3832aa | tar -xC $(CARGO_TARGET_DIR)/0.1.0/source
	cd $(CARGO_TARGET_DIR)/0.1.0/source && cargo build --workspace --locked --bin lockstep --target-dir ..
	cp $(CARGO_TARGET_DIR)/0.1.0/debug/lockstep $@

interop: build-tests $(BINARIES)/lockstep-0.1.0 ## Run the tests of rarer servers, of MySQL 8.4, and of taking over from a worker of 0.1.0
	@$(TESTBED) with kafka,postgres,mysql,s3,python,$(INTEROP_SERVERS) $(RUN_TESTS) $(or $(ONLY),interop_ mysql databases)

# The names of the functions in every `proptest!` block.
PROPERTIES := git grep -lz '^ *proptest! {' -- '*.rs' | xargs -0 sed -sn '/^ *proptest! {/,/^}/s/^ *fn \([a-z0-9_]*\).*/\1/p'

fuzz: ## Run every property test with more cases, under a cap on memory; SEED=2 and CASES=5000 choose them
	@$(TESTBED) install rust
	@cargo test $(CARGO_FLAGS) --no-run
	@PROPTEST_RNG_SEED=$(or $(firstword $(SEED)),2) PROPTEST_CASES=$(or $(CASES),5000) prlimit --data=4000000000 \
		cargo test $(CARGO_FLAGS) --tests --no-fail-fast -- $(or $(ONLY),$$($(PROPERTIES)))

breaks: ## Show that the simulator catches each deliberate break of the code; ONLY=word picks breaks by name
	@$(TESTBED) install rust,python
	@cargo fetch --locked
	@$(PYTHON_TOOLS)/python e2e/simulator/breaks.py $(ONLY)

e2e: build ## Run the tests on a kind cluster, and then one fault of each kind; ONLY=word picks tests by name
	@$(TESTBED) install prometheus,python
	@cargo test $(CARGO_FLAGS) --test kind --no-run
	@$(ON_KIND),$(MYSQL) bash -c '$(KIND_TESTS) --test-threads $(KIND_TEST_THREADS) --skip chaos_ $(or $(ONLY),--skip alone_ \
		&& $(KIND_TESTS) --test-threads 1 alone_ && $(BINARIES)/lockstep-chaos faults --count 0 1)'

chaos: build ## Inject FAULTS=70 faults into pipelines on a kind cluster, in a run for each of SEED="1 2 3"; then run the long tests there
	@$(TESTBED) install python
	@cargo test $(CARGO_FLAGS) --test kind --no-run
	@$(ON_KIND),$(MYSQL) $(BINARIES)/lockstep-chaos faults --count $(or $(FAULTS),70) $(or $(SEED),1 2 3)
	@$(ON_KIND) $(KIND_TESTS) chaos_

soak: build ## Run a pipeline against a slow sink for MINUTES=30, and check that nothing grows
	@$(TESTBED) with kafka,postgres $(BINARIES)/lockstep-chaos soak --minutes $(or $(MINUTES),30)

demo: build ## Run examples/error-counts on a kind cluster, and upgrade it under load
	@$(ON_KIND) e2e/demo/cluster.sh $(BINARIES)

demo-local: build ## Run examples/error-counts with no cluster and no Docker
	@$(TESTBED) with kafka,postgres e2e/demo/local.sh $(BINARIES)

tutorial: build ## Open a shell with lockstep, Kafka and Postgres, for docs/tutorial.md
	@$(TESTBED) with kafka,postgres $(TUTORIAL)

tutorial-kind: build ## The same, with a kind cluster that has the chart installed
	@$(ON_KIND) $(TUTORIAL)

bench: ## Measure a release build beside Spark, Flink and Kafka Streams; BENCH=--help lists the options
	@$(TESTBED) install rust,bench
	cargo build --workspace --locked --release --bin lockstep --bin bare-read
	@$(TESTBED) with kafka,postgres $(HARNESS) --binaries $(CARGO_TARGET_DIR)/release --results target/bench $(BENCH)

bench-handover: build ## Measure the longest pause in a partition's commits across a handover, on a kind cluster
	@$(ON_KIND) $(BINARIES)/handover-pause

STATE_PARTS ?= size updates pause

# Each part has a test bed of its own, so that the cluster is not up while the others measure. Only the worker need be a release build.
bench-state: $(if $(filter pause,$(STATE_PARTS)),build) ## Measure a release build's state beside Flink and Spark; STATE_PARTS="size updates pause" picks the parts
	@$(TESTBED) install rust,bench
	cargo build --workspace --locked --release --bin lockstep
	@for part in $(filter-out pause,$(STATE_PARTS)); do $(TESTBED) with kafka,postgres $(HARNESS) --parts state-$$part \
		--binaries $(CARGO_TARGET_DIR)/release --results target/bench-state $(BENCH); done
	@$(if $(filter pause,$(STATE_PARTS)),TESTBED_WORKER=$(CARGO_TARGET_DIR)/release/lockstep $(ON_KIND) $(HARNESS) --parts state-pause \
		--binaries $(BINARIES) --results target/bench-state $(BENCH))

bench-stages: build ## Measure the latency of a query of three stages, beside one without state; use PROFILE=release
	@$(TESTBED) with kafka,postgres $(BINARIES)/stage-latency

scale: ## Measure a release operator with 100 and 1,000 pipelines on a bare API server; PIPELINES=N picks the sizes
	@$(TESTBED) install rust
	cargo build --workspace --locked --release --bin lockstep-operator
	@cargo test $(CARGO_FLAGS) --test scale --no-run
	@for count in $(or $(PIPELINES),100 1000); do $(TESTBED) with apiserver \
		cargo test $(CARGO_FLAGS) --quiet --test scale -- $(CARGO_TARGET_DIR)/release/lockstep-operator $$count; done

scale-partitions: build ## Measure a worker with 100 and 1,000 partitions; use PROFILE=release, and PARTITIONS=N for other sizes
	@$(TESTBED) with kafka,postgres $(BINARIES)/scale-partitions $(PARTITIONS)

dist: build ## Pack the binaries and the chart into target/dist; PROFILE=release optimises them
	@$(TESTBED) install lint
	@PATH="$$PATH:$(TESTBED_CACHE)/bin" e2e/dist.sh $(BINARIES) target/dist

lint: ## Check the format and run the linters
	@$(TESTBED) install lint
	cargo fmt --all --check
	git grep -lIzE '^(#!.*(/|env )(ba)?sh$$|# shellcheck shell=)' -- ':!*.md' ':!*.rs' | xargs -0 shellcheck -x
	git ls-files -z '*.py' | xargs -0r $(PYTHON_TOOLS)/ruff check --no-cache --line-length 120
	git ls-files -z '*.py' | xargs -0r $(PYTHON_TOOLS)/ruff format --no-cache --line-length 120 --check
	git ls-files -z '*.py' | xargs -0r $(PYTHON_TOOLS)/mypy --strict --ignore-missing-imports --cache-dir $(TESTBED_CACHE)/mypy
	git ls-files -z '*.java' | xargs -0r checkstyle -c e2e/bench/peers/checkstyle.xml
	$(PYTHON_TOOLS)/python e2e/licences.py
	$(PYTHON_TOOLS)/python e2e/simulator/breaks.py --check
	PATH="$$PATH:$(TESTBED_CACHE)/bin" charts/check
	PATH="$$PATH:$(TESTBED_CACHE)/bin" actionlint
	cargo clippy $(CARGO_FLAGS) --all-targets -- -D warnings

crd: build ## Write the generated files: the CRD, its schema and the reference in docs/
	UPDATE_GENERATED=1 cargo test $(CARGO_FLAGS) --test api
	UPDATE_GENERATED=1 cargo test $(CARGO_FLAGS) the_reference_has_
