#!/usr/bin/env bash
# Make .venv in the checkout, with torchdqn and the extras named as arguments (test, lint).
set -euo pipefail
cd "$(dirname "$0")/.."

[ -x .venv/bin/python ] || "${PYTHON:-python3}" -m venv .venv
extras=$(IFS=,; echo "$*")
stamp=".venv/installed-$({ echo "$extras"; cat setup.cfg constraints.txt; } | cksum | cut -d ' ' -f 1)"
if [ ! -e "$stamp" ]; then
  echo "Installing into .venv; the first time, this takes a few minutes." >&2
  .venv/bin/python -m pip install --quiet "$(grep '^torch==' constraints.txt)"
  .venv/bin/python -m pip install --quiet --constraint constraints.txt --editable ".${extras:+[$extras]}"
  touch "$stamp"
fi
