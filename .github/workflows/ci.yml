name: CI
on: [push, pull_request]
permissions:
  contents: read
jobs:
  ci:
    runs-on: ubuntu-latest
    timeout-minutes: 45
    steps:
      - uses: actions/checkout@v4
        with:
          persist-credentials: false
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - uses: mamba-org/setup-micromamba@v2  # for MinIO
      # As root, for the network namespaces. The public data is not in the repository, so its tests skip.
      - run: sudo env "PATH=$PATH" WEAKSPOT_TEST_ALL= PIP_EXTRA_INDEX_URL=https://download.pytorch.org/whl/cpu .ci/run
