#!/usr/bin/env bash
# Installs the project into $VENV or .venv, with the extras named in $1, unless that is already done.
set -euo pipefail
cd "$(dirname "$0")/.."
extras=${1:-}
venv=${VENV:-.venv}

if [ ! -x "$venv/bin/pip" ]; then
  python=
  for candidate in ${PYTHON:-python3 python3.11 python3.12 python3.13}; do
    if "$candidate" -c 'import sys, ensurepip; sys.exit(not (3, 11) <= sys.version_info < (3, 14))' 2>/dev/null; then
      python=$candidate
      break
    fi
  done
  if [ -z "$python" ]; then
    echo "Python 3.11 to 3.13 with its venv module is needed. Install it, or name it in \$PYTHON." >&2
    exit 2
  fi
  "$python" -m venv --clear "$venv"
fi

stamp=$venv/installed-$extras
if ! cmp -s pyproject.toml "$stamp"; then
  echo "Checking $venv. The first time, this downloads TensorFlow and takes a few minutes."
  "$venv/bin/pip" install --quiet --no-compile --editable ".${extras:+[$extras]}"
  cp pyproject.toml "$stamp"
fi
