#!/usr/bin/env bash
# Installs the peers and runs the benchmarks beside them. Arguments: the tables wanted, and --write.
source "$(dirname "$0")/setup.sh" bench
python -m tools.benchmarks "$@"
