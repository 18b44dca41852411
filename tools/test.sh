#!/usr/bin/env bash
# Sets everything up and runs the tests. Arguments go to pytest.
source "$(dirname "$0")/setup.sh" test
# One BLAS thread a worker: the workers already fill the cores.
OPENBLAS_NUM_THREADS=1 pytest --quiet --numprocesses auto --maxprocesses 4 "$@"
