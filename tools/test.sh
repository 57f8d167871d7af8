#!/usr/bin/env bash
# Set everything up, then run the tests. Arguments go to pytest.
# With --device cuda (or cuda:1, mps, cpu), run the optimizer's contract tests there, and print a step's cost.
set -euo pipefail
cd "$(dirname "$0")/.."

device=
arguments=()
while [ $# -gt 0 ]; do
  case $1 in
    --device | --device=*)
      if [ "$1" = --device ]; then shift; device=${1-}; else device=${1#*=}; fi
      [ -n "$device" ] || { echo "--device needs a name, such as cuda, cuda:1, mps or cpu." >&2; exit 2; } ;;
    *) arguments+=("$1") ;;
  esac
  shift
done
set -- ${arguments[@]+"${arguments[@]}"}

bash tools/setup.sh test
export OMP_NUM_THREADS=1
[ -n "$device" ] || exec .venv/bin/python -m pytest --quiet --numprocesses 2 --dist loadfile "$@"

.venv/bin/python -W ignore - "$device" <<'PYTHON'
import sys

import torch

try:
    torch.ones(1, device=sys.argv[1]).item()
except Exception as error:  # each kind of device raises its own
    cause = str(error).strip().splitlines()[0].split(". ")[0]
    sys.exit(
        f"torch {torch.__version__} in .venv cannot use the device {sys.argv[1]} ({cause}): "
        "check the driver and the build of torch, or pass --device cpu."
    )
PYTHON
.venv/bin/python -m pytest --quiet tests/optim/test_optimizer_contract.py --device="$device" "$@"
.venv/bin/python tools/benchmarks/step_cost.py --device "$device"
