name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  check:
    runs-on: ubuntu-latest
    timeout-minutes: 30
    steps:
      - uses: actions/checkout@v4
        with:
          fetch-depth: 0 # pip cannot install from a shallow clone's URL.
      - uses: actions/setup-python@v5
        with:
          python-version: | # The last one becomes python3.
            3.13
            3.11
          cache: pip
      - run: .ci/run
