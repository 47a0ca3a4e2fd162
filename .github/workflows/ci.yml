name: CI

on:
  push:
    branches: [main]
  pull_request:
  workflow_dispatch:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: true

jobs:
  check:
    runs-on: ubuntu-latest
    timeout-minutes: 60
    # .ci/run is written for Debian, as root. The runner itself is neither, and its apt offers
    # Chromium only as a snap.
    container:
      image: python:3.11-trixie
      # --privileged: the fleet tests make network and time namespaces.
      # --init: the tests orphan processes, which something must reap.
      options: --privileged --init --shm-size 1g
    steps:
      - uses: actions/checkout@v5
        with:
          persist-credentials: false
      - name: Own the checkout, so that git will clone it
        run: chown -R root:root .
      - run: .ci/run
