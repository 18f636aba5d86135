# Checks every change and builds what a release consists of. It publishes nothing.
name: CI

on:
  push:
    branches: [main]
    tags: ["v*"]
  pull_request:
  workflow_dispatch:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: ${{ github.event_name == 'pull_request' }}

env:
  # As in tests/kube/node/go.mod.
  HELM_VERSION: v4.3.2

jobs:
  # The targets of .ci/run but for test-kubernetes, whose node needs cgroup v1. GitHub's runners have
  # only v2, so the next job runs those tests on kind.
  checks:
    runs-on: ubuntu-24.04
    timeout-minutes: 120
    container:
      image: rust:1.95-bookworm
      # The system tests make network namespaces and mounts.
      options: --privileged --init
    steps:
      - uses: actions/checkout@v6
      - uses: actions/setup-go@v6
        with:
          go-version-file: tests/kube/node/go.mod
          cache: false
      - uses: azure/setup-helm@v4
        with:
          version: ${{ env.HELM_VERSION }}
      - name: Install the other tools
        run: |
          git config --global --add safe.directory "$PWD"
          rustup component add clippy rustfmt
          apt-get update -qq
          apt-get install -qq --no-install-recommends python3-venv
      - run: make --keep-going --assume-old=test-kubernetes lint test test-system

  kubernetes:
    runs-on: ubuntu-24.04
    timeout-minutes: 120
    steps:
      - uses: actions/checkout@v6
      - uses: azure/setup-helm@v4
        with:
          version: ${{ env.HELM_VERSION }}
      - run: rustup toolchain install 1.95 --profile minimal && rustup default 1.95
      # The runner comes with Docker, kind and kubectl.
      - run: make wheel kind
      - name: Try the installation, as docs/kubernetes.md does
        run: |
          kubectl wait trothcluster/demo --for=condition=Ready --timeout=5m
          helm test demo
          helm uninstall demo --wait
      - name: Test the operator and the chart
        run: |
          docker tag troth:dev troth:next
          kind load docker-image --name troth troth:next
          ~/.cache/troth/tools/bin/python -m pytest tests/kube --numprocesses 4 --timeout 600
      - name: Show what was left
        if: failure()
        run: kubectl describe trothclusters,pods --all-namespaces

  # One abi3 wheel serves Python 3.10 and later.
  wheel-and-image:
    strategy:
      fail-fast: false
      matrix:
        include:
          - {machine: x86_64, runner: ubuntu-24.04}
          - {machine: aarch64, runner: ubuntu-24.04-arm}
    runs-on: ${{ matrix.runner }}
    timeout-minutes: 90
    steps:
      - uses: actions/checkout@v6
      - uses: PyO3/maturin-action@v1
        with:
          target: ${{ matrix.machine }}
          manylinux: "2_28"
          rust-toolchain: "1.95"
          args: --release --locked --out dist
      - uses: actions/setup-python@v6
        with:
          python-version: "3.10"
      - name: Try the wheel
        run: |
          pip install dist/troth-*-abi3-*.whl
          python examples/bank.py
      - name: Build and try the image
        run: |
          docker build --tag troth .
          docker run --rm troth --version
          docker run --rm --entrypoint troth-operator troth crd | diff - charts/troth/crds/trothcluster.yaml
          docker save troth | gzip >troth-image-${{ matrix.machine }}.tar.gz
      - uses: actions/upload-artifact@v6
        with:
          name: linux-${{ matrix.machine }}
          path: |
            dist/*.whl
            troth-image-*.tar.gz
          if-no-files-found: error

  source:
    runs-on: ubuntu-24.04
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v6
      - run: rustup toolchain install 1.95 --profile minimal && rustup default 1.95
      - uses: actions/setup-python@v6
        with:
          python-version: "3.10"
      - name: Build the source archive, and install from it
        run: |
          pip install build
          python -m build --sdist
          pip install dist/troth-*.tar.gz
          python examples/bank.py
      - uses: actions/upload-artifact@v6
        with:
          name: source
          path: dist/*.tar.gz
          if-no-files-found: error
