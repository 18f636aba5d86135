# Build caches live outside the checkout, so that a fresh clone starts warm.
CACHE := $(or $(XDG_CACHE_HOME),$(HOME)/.cache)/troth
export CARGO_TARGET_DIR ?= $(CACHE)/target

VERSION := $(shell sed -n 's/^version = "\(.*\)"/\1/p' Cargo.toml)
SAMPLE := TROTH_SAMPLE=$(CURDIR)/tests/releases/$(VERSION)

PYTHON ?= python3
# The pinned development tools, and the wheel under test.
TOOLS ?= $(CACHE)/tools
WHEELS := $(TOOLS)/wheels
# Prometheus is unpacked here if the machine has none.
SYSTEM_TOOLS ?= $(CACHE)/system
SYSTEM_PYTEST := PATH="$$PATH:$(SYSTEM_TOOLS)/usr/bin" $(TOOLS)/bin/python -m pytest

SOAK_SECONDS ?= 1800
SOAK_NODES ?= 5
SOAK_TEST := test_fault_run.py::test_no_acknowledged_commit_is_lost_doubled_or_reordered

BENCH_TOOLS ?= $(CACHE)/bench
BENCH_PIP := $(TOOLS)/bin/pip --python $(BENCH_TOOLS)/bin/python

FUZZ_TOOLS ?= $(CACHE)/cargo-fuzz
FUZZ_SECONDS ?= 90

.PHONY: help demo test test-rust test-python test-system soak system-tools fuzz bench wheel
.PHONY: test-databases test-kubernetes programs crd kind release-sample
.PHONY: lint lint-helm lint-rust lint-go lint-python lint-shell
# The tests have deadlines, which a build running beside them would make them miss.
.NOTPARALLEL:

help: ## List the targets
	@sed -n 's/^\([a-z-]*\):.*## /\1\t/p' $(MAKEFILE_LIST) | expand -t 17

demo: ## Install into .venv, then move money across three nodes while a leader is killed
	test -x .venv/bin/pip || $(PYTHON) -m venv .venv
	@echo "Building Troth. The first time takes about six minutes on two cores."
	.venv/bin/pip install --disable-pip-version-check --verbose .
	.venv/bin/python examples/bank.py

test: test-rust test-python ## Run all tests that need no root

test-rust: ## Run the Rust tests
	cargo test --workspace --locked

test-python: wheel ## Run the Python tests against an installed wheel
	$(TOOLS)/bin/python -m pytest --numprocesses 2 --dist loadfile

# These mostly wait, so three run at a time.
test-system: system-tools wheel test-databases test-kubernetes ## Run all tests that need root or servers
	$(SYSTEM_PYTEST) tests/system --numprocesses 3 --dist loadgroup

test-databases: system-tools wheel ## Test global transactions on PostgreSQL and MariaDB
	$(SYSTEM_PYTEST) tests/databases --numprocesses 2

test-kubernetes: programs wheel ## Test the operator and the chart on a real Kubernetes node, as root
	tests/kube/run $(CARGO_TARGET_DIR)/debug $(TOOLS)/bin/python -m pytest tests/kube \
		--numprocesses 4 --timeout 600

# With the features that the tests build, so that nothing is compiled twice.
programs:
	cargo build --workspace --bins --tests --locked

crd: ## Write the chart's definition of TrothCluster from the operator's types
	cargo run --quiet -p troth-operator -- crd > charts/troth/crds/trothcluster.yaml

release-sample: system-tools wheel ## Keep a sample of this version's data and names, for later ones to be tested on
	$(SAMPLE) cargo test --workspace --locked --test process released::a_sample_of_this_version
	$(SAMPLE) cargo test --workspace --locked --bin troth-operator released::a_sample_of_this_version
	$(SAMPLE) $(SYSTEM_PYTEST) pybind/tests -k a_sample_of_this_version
	$(SAMPLE) $(SYSTEM_PYTEST) tests/databases -k a_sample_of_this_version

kind: ## Build the image, load it into kind, and install the chart
	kind get clusters | grep -qx troth || kind create cluster --name troth
	docker build --tag troth:dev .
	kind load docker-image --name troth troth:dev
	helm upgrade --install demo charts/troth --kube-context kind-troth --set image.tag=dev

soak: system-tools wheel ## Run random faults on real processes for SOAK_SECONDS, as root
	$(SYSTEM_PYTEST) tests/system/$(SOAK_TEST) --capture no \
		--fault-seconds $(SOAK_SECONDS) --fault-nodes $(SOAK_NODES) $(SEED:%=--fault-seed %)

system-tools:
	.ci/install-system-tools $(SYSTEM_TOOLS)

# Without a sanitizer, which would need a nightly toolchain.
fuzz: $(FUZZ_TOOLS)/bin/cargo-fuzz ## Fuzz the log reader and request decoding, each for FUZZ_SECONDS
	cp Cargo.lock fuzz/
	for target in $$($< fuzz list); do \
		CARGO_TARGET_DIR=$(CACHE)/fuzz $< fuzz run --dev --sanitizer none $$target -- \
			-max_total_time=$(FUZZ_SECONDS) -max_len=20000 || exit; \
	done

$(FUZZ_TOOLS)/bin/cargo-fuzz:
	cargo install cargo-fuzz --version 0.13.2 --locked --debug --root $(FUZZ_TOOLS)

lint: lint-rust lint-go lint-helm lint-shell lint-python ## Check formatting, lints and types

lint-rust:
	cargo fmt --all --check
	rustfmt --check --edition 2024 fuzz/src/lib.rs fuzz/targets/*.rs
	cargo clippy --workspace --all-targets --locked -- -D warnings

lint-go:
	cd node/harness/porcupine && test -z "$$(gofmt -l . | tee /dev/stderr)" && go vet .
	cd tests/kube/node && test -z "$$(gofmt -l . | tee /dev/stderr)" && \
		CGO_ENABLED=0 go vet -gcflags='all=-l -dwarf=false' ./...

lint-helm:
	$$(command -v helm || echo "$$(tests/kube/node/install)/helm") lint --strict charts/troth

lint-shell: $(TOOLS)/.installed
	$(TOOLS)/bin/shellcheck .ci/* tests/kube/run $(addprefix tests/kube/node/,cluster install node)

lint-python: wheel
	$(TOOLS)/bin/ruff check .
	$(TOOLS)/bin/ruff format --check .
	$(TOOLS)/bin/mypy --strict
	$(TOOLS)/bin/python -m mypy.stubtest troth._native

bench: $(BENCH_TOOLS)/etcd $(TOOLS)/.installed ## Run the benchmarks, or those in BENCH, on a release build
	@ls -d /usr/lib/postgresql/*/bin || { echo "Install Debian's postgresql first." >&2; false; }
	test -x $(BENCH_TOOLS)/bin/pip || $(PYTHON) -m venv $(BENCH_TOOLS)
	$(TOOLS)/bin/maturin build --release --locked --interpreter $(TOOLS)/bin/python --out $(BENCH_TOOLS)
	$(BENCH_PIP) install --quiet --group bench
	$(BENCH_PIP) install --quiet --force-reinstall $(BENCH_TOOLS)/troth-*.whl
	cargo build --release --locked -p troth-cli -p troth-bench
	$(CARGO_TARGET_DIR)/release/troth-bench --troth $(CARGO_TARGET_DIR)/release/troth \
		--etcd $< --python $(BENCH_TOOLS)/bin/python \
		--postgres $(lastword $(wildcard /usr/lib/postgresql/*/bin)) $(BENCH)

$(BENCH_TOOLS)/etcd: node/bench/etcd/go.mod
	cd $(<D) && go build -buildvcs=false -o $@ go.etcd.io/etcd/server/v3

wheel: $(TOOLS)/.installed
	rm -rf $(WHEELS)
	$(TOOLS)/bin/maturin build --profile dev --locked --interpreter $(TOOLS)/bin/python --out $(WHEELS)
	$(TOOLS)/bin/pip install --quiet --force-reinstall --no-deps $(WHEELS)/troth-*.whl

$(TOOLS)/.installed: pyproject.toml
	test -x $(TOOLS)/bin/pip || $(PYTHON) -m venv $(TOOLS)
	$(TOOLS)/bin/python -m pip install --quiet 'pip>=25.1'
	$(TOOLS)/bin/pip install --quiet --group dev
	touch $@
