name: Docs

# The job "everything" of tests.yml builds the site for each pull request.
on:
  push:
    branches: [main]

permissions:
  contents: write

concurrency: manual

jobs:
  publish:
    runs-on: ubuntu-24.04
    steps:
      - uses: actions/checkout@v6
      - run: ./dev docs
      - run: .ci/pages put manual build/docs
