#!/usr/bin/env bash
# Set everything up, then run the tests. Arguments go to pytest.
set -euo pipefail
cd "$(dirname "$0")/.."

bash tools/setup.sh test
OMP_NUM_THREADS=1 exec .venv/bin/python -m pytest --quiet --numprocesses 2 --dist loadfile "$@"
