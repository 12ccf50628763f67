#!/usr/bin/env bash
# Runs the tests with each dependency at its lower bound. Needs Python 3.11, for which all have wheels.
set -euo pipefail
cd "$(dirname "$0")/.."
constraints=$(mktemp)
trap 'rm "$constraints"' EXIT
sed -nE '/^dependencies/,/^]/ s/ *"([^>]+)>=([^,"]+).*/\1==\2/p' pyproject.toml > "$constraints"
PIP_CONSTRAINT=$constraints PYTHON=${PYTHON:-python3.11} VENV=.venv-lowest bash tools/test.sh "$@"
