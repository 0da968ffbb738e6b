name: test

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  test:
    runs-on: ubuntu-latest
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v7
      - uses: actions/setup-python@v7
        with:
          python-version: "3.11"
      - run: .ci/run
        env:
          # The constraints pin torch, and this index has its small build for the CPU.
          PIP_EXTRA_INDEX_URL: https://download.pytorch.org/whl/cpu
