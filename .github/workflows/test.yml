name: test

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  make:
    runs-on: ubuntu-latest
    timeout-minutes: 45
    strategy:
      fail-fast: false
      matrix:
        include:
          - { target: lint, python: "3.11" }
          - { target: demo, python: "3.12" }
          - { target: test, python: "3.11" }
          - { target: test, python: "3.13" }
          - { target: test-slow, python: "3.11" }
          - { target: test-deployment, python: "3.11" }
          - { target: test-connect, python: "3.11" }
          - { target: test-older-client, python: "3.11" }
          - { target: test-lake-connect, python: "3.11" }
          - { target: test-lake, python: "3.11" }
          - { target: test-lake35, python: "3.11" }
          - { target: test-store, python: "3.11" }
          - { target: test-peers, python: "3.11" }
          - { target: test-oldest, python: "3.10" }
          - { target: test-oldest, python: "3.11" }
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-java@v4
        with: { distribution: temurin, java-version: "17" }
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
          cache: pip
          cache-dependency-path: requirements/*.txt
      - if: matrix.target == 'test-store'
        uses: mamba-org/setup-micromamba@v2
      - run: make ${{ matrix.target }} PYTHON=python OLDEST_PYTHON=python
