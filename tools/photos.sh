#!/usr/bin/env bash
# Sets the project up with its pretrained backbones, and learns a folder of photos.
# Usage: bash tools/photos.sh PHOTOS [flags of main]
set -euo pipefail
root=$(dirname "$0")/..
photos=${1:?Give a folder of photos, with a folder for each class.}
VENV=.venv-pretrained bash "$root/tools/setup.sh" heic,pretrained
exec "$root/.venv-pretrained/bin/python" -m gps_keras.main --method=slda_plus --dataset="$photos" "${@:2}"
