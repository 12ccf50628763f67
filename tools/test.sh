#!/usr/bin/env bash
# Sets the project up and runs the tests. Arguments are passed on to pytest.
set -euo pipefail
cd "$(dirname "$0")/.."
bash tools/setup.sh "${EXTRAS:-test}"
# setup.sh compiles no bytecode, and the tests import TensorFlow in many processes.
unset PYTHONDONTWRITEBYTECODE
exec "${VENV:-.venv}/bin/python" -m pytest --numprocesses=auto --maxprocesses=4 --dist=loadfile "$@"
