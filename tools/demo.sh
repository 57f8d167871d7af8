#!/usr/bin/env bash
# Set everything up, then train on four processes with data that needs no download.
set -euo pipefail
cd "$(dirname "$0")/.."

bash tools/setup.sh
launch() {
  OMP_NUM_THREADS=1 .venv/bin/torchrun --standalone --local-addr 127.0.0.1 --nproc-per-node 4 "$@"
}
# Arguments go to solve. With any, the standard output is solve's alone, so that --json can be piped.
launch examples/digits.py >&$(($# ? 2 : 1))
launch -m torchdqn solve breast-cancer --topology ring --partition by-label --regularization 0.01 "$@"
