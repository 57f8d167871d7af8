#!/usr/bin/env bash
# Set everything up, then train on four processes with data that needs no download.
set -euo pipefail
cd "$(dirname "$0")/.."

bash tools/setup.sh
export OMP_NUM_THREADS=1
[ "$(uname)" != Linux ] || export GLOO_SOCKET_IFNAME=lo
launch() {
  # A port of our own choice avoids the rendezvous of --standalone: see "Launching safely" in docs/failures.md.
  port=$(.venv/bin/python -c 'import socket; print(socket.create_server(("127.0.0.1", 0)).getsockname()[1])')
  .venv/bin/torchrun --master-addr 127.0.0.1 --master-port "$port" --nproc-per-node 4 "$@"
}
# Arguments go to solve. With any, the standard output is solve's alone, so that --json can be piped.
launch examples/digits.py >&$(($# ? 2 : 1))
launch -m torchdqn solve breast-cancer --topology ring --partition by-label --regularization 0.01 "$@"
