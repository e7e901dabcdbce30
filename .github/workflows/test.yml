name: Test

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  test:
    name: ${{ matrix.build }}
    runs-on: ubuntu-24.04
    timeout-minutes: 90
    strategy:
      fail-fast: false
      matrix:
        include:
          - build: conda-forge with MPICH
            setup: MPI=mpich
          - build: conda-forge with Open MPI
            setup: MPI=openmpi
          # This is also the test of the oldest Python that is supported.
          - build: binary wheel
            setup: PYTHON=python3.12
    steps:
      - uses: actions/checkout@v4
      - if: matrix.build == 'binary wheel'
        uses: actions/setup-python@v5
        with:
          python-version: "3.12"
      - if: matrix.build != 'binary wheel'
        uses: mamba-org/setup-micromamba@v2
        with:
          init-shell: none
      - run: make setup ${{ matrix.setup }}
      - run: .ci/run
      - run: make test-long
