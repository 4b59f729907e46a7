name: Tests

on:
  pull_request:
  push:
    branches: [main]

permissions:
  contents: read

jobs:
  everything:
    runs-on: ubuntu-24.04
    steps:
      - uses: actions/checkout@v6
      - uses: actions/setup-python@v6
        with:
          python-version: "3.11" # the oldest, since ./dev newest checks the other end
      - run: .ci/run

  versions:
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-24.04, ubuntu-24.04-arm, macos-15]
        stack: [oldest, newest, free-threaded]
    runs-on: ${{ matrix.os }}
    steps:
      - uses: actions/checkout@v6
      - uses: astral-sh/setup-uv@v7 # with which ./dev fetches the stack's Python
      - run: ./dev ${{ matrix.stack }} -q

  builds:
    strategy:
      fail-fast: false
      matrix:
        build: [sanitize, clang, wide]
    runs-on: ubuntu-24.04
    steps:
      - uses: actions/checkout@v6
      - if: matrix.build == 'clang'
        run: sudo apt-get update && sudo apt-get install -y libomp-dev
      - run: ./dev ${{ matrix.build }}
