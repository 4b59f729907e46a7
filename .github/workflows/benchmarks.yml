name: Benchmarks

on:
  pull_request:
    paths: [packconv/**, asv_bench/**, meson.build]
  push:
    branches: [main]
    paths: [packconv/**, asv_bench/**, meson.build]

permissions:
  contents: read

jobs:
  compare:
    if: github.event_name == 'pull_request'
    runs-on: ubuntu-24.04
    steps:
      - uses: actions/checkout@v6
        with:
          fetch-depth: 0
      - run: git branch main origin/main
      - run: ./dev asv continuous --factor 1.25 --split main HEAD

  dashboard:
    if: github.event_name == 'push'
    runs-on: ubuntu-24.04
    concurrency: dashboard # each run adds to the results of the last
    permissions:
      contents: write
    steps:
      - uses: actions/checkout@v6
        with:
          fetch-depth: 0
      - run: sudo hostname github-runner # asv files results under this name
      - run: .ci/pages get results asv_bench/.asv/results
      - run: ./dev asv run 'main^!'
      - run: ./dev asv publish
      - run: .ci/pages put results asv_bench/.asv/results
      - run: .ci/pages put dashboard asv_bench/.asv/html
