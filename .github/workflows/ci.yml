name: CI

on:
  push:
    branches: [main]
  pull_request:
  workflow_dispatch:
  schedule:
    - cron: "17 4 * * 1"

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.event_name }}-${{ github.ref }}
  cancel-in-progress: true

jobs:
  cpu:
    if: github.event_name != 'schedule'
    runs-on: ubuntu-24.04
    timeout-minutes: 40
    env:
      # PyTorch's build for CPUs; the default one brings gigabytes of CUDA.
      PIP_EXTRA_INDEX_URL: https://download.pytorch.org/whl/cpu
    steps:
      - uses: actions/checkout@v4
        with:
          fetch-depth: 0  # the tests run the manual of the latest release
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
          cache: pip
      - run: sudo .ci/screen
      - run: .ci/run

  newest:
    # Every week, without constraints.txt. If it passes, the file that it uploads can replace ours.
    if: github.event_name == 'schedule' || github.event_name == 'workflow_dispatch'
    runs-on: ubuntu-24.04
    timeout-minutes: 40
    env:
      PIP_EXTRA_INDEX_URL: https://download.pytorch.org/whl/cpu
    steps:
      - uses: actions/checkout@v4
        with:
          fetch-depth: 0  # the tests run the manual of the latest release
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - run: sudo .ci/screen
      - run: make constraints test CONSTRAINTS=
      - uses: actions/upload-artifact@v4
        if: always()
        with:
          name: newest-constraints
          path: constraints.txt

  gpu:
    # Set the repository's variable GPU_RUNNER to true once it has such a runner. A pull request never runs there.
    if: vars.GPU_RUNNER == 'true' && github.event_name != 'pull_request'
    runs-on: [self-hosted, linux, gpu]
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v4
        with:
          fetch-depth: 0  # the tests run the manual of the latest release
      - run: nvidia-smi
      - run: make test
      - run: .venv/bin/python -m bench.on_gpu on-gpu
      - uses: actions/upload-artifact@v4
        if: always()
        with:
          name: on-gpu
          path: on-gpu
