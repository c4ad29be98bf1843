# The conda route, on Linux and macOS. The pip route is .ci/run.
name: conda

on:
  push:
    branches: [main]
  pull_request:
  workflow_dispatch:

permissions:
  contents: read

jobs:
  test:
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-latest, macos-latest]
    runs-on: ${{ matrix.os }}
    timeout-minutes: 60
    defaults:
      run:
        shell: bash -el {0} # a login shell, which activates the environment
    steps:
      - uses: actions/checkout@v4
      - name: Install OpenGL without a display
        if: runner.os == 'Linux'
        run: sudo apt-get update -qq && sudo apt-get install -qq -y libegl1 libgl1-mesa-dri
      - uses: conda-incubator/setup-miniconda@v3
        with:
          miniforge-version: latest
          environment-file: environment.yml
          activate-environment: tfd-fenicsx
      # Without this check, make would fall back on the pip route, and pass.
      - run: python -c "import tfd_fenicsx as tfd; tfd.Problem"
      # Each compiled form is named by a hash of its source and flags, so an old cache is safe.
      - uses: actions/cache@v4
        with:
          path: build/tfd-test-forms
          key: forms-${{ matrix.os }}-${{ hashFiles('environment.yml') }}-${{ github.sha }}
          restore-keys: forms-${{ matrix.os }}-${{ hashFiles('environment.yml') }}-
      - run: make test
