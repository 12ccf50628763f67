#!/usr/bin/env bash
# Sets the project up, and serves the model in runs/my_model, which starts empty.
# Arguments are passed on as flags.
set -euo pipefail
root=$(dirname "$0")/..
VENV=.venv-pretrained bash "$root/tools/setup.sh" heic,onnx,pretrained,serve
exec "$root/.venv-pretrained/bin/python" -m gps_keras.serve --model="$root/runs/my_model" "$@"
