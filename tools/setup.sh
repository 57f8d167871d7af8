#!/usr/bin/env bash
# Make .venv in the checkout, with torchdqn and the extras named as arguments (test, lint).
set -euo pipefail
cd "$(dirname "$0")/.."

[ -x .venv/bin/python ] || "${PYTHON:-python3}" -m venv .venv
# One stamp for each part, so that asking for less than is there never reinstalls under a running test.
stamps=".venv/installed-$(cat setup.cfg constraints.txt | cksum | cut -d ' ' -f 1)"
missing=
for part in torchdqn "$@"; do
  [ -e "$stamps-$part" ] || missing=yes
done
if [ -n "$missing" ]; then
  echo "Installing into .venv; the first time, this takes a few minutes." >&2
  extras=$(IFS=,; echo "$*")
  .venv/bin/python -m pip install --quiet --no-compile "$(grep '^torch==' constraints.txt)"
  .venv/bin/python -m pip install --quiet --no-compile --constraint constraints.txt --editable ".${extras:+[$extras]}"
  # pip compiles on one core only. Like pip, pass over the few files that are for another Python.
  .venv/bin/python -m compileall -qq -j 0 -x '/tests/' .venv/lib torchdqn > /dev/null 2>&1 || true
  for part in torchdqn "$@"; do
    touch "$stamps-$part"
  done
fi
