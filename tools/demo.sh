#!/usr/bin/env bash
# Set everything up, then train on four processes with data that needs no download.
set -euo pipefail
cd "$(dirname "$0")/.."

bash tools/setup.sh
OMP_NUM_THREADS=1 exec .venv/bin/torchrun --standalone --local-addr 127.0.0.1 --nproc-per-node 4 \
  -m torchdqn solve breast-cancer --topology ring --partition by-label --regularization 0.01 "$@"
