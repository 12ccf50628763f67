#!/usr/bin/env bash
# Sets the project up and runs the demo. Arguments are passed on as flags.
set -euo pipefail
root=$(dirname "$0")/..
bash "$root/tools/setup.sh"
exec "$root/.venv/bin/python" -m gps_keras.main "$@"
