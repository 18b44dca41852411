#!/usr/bin/env bash
# Sourced by the other scripts: makes .venv, installs gpa into it with the extras in $1, and puts it on the PATH.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."

if [ ! -x .venv/bin/python ] && [ ! -x .venv/Scripts/python ]; then
  for python in python3 python3.13 python3.12 python3.11 python ""; do
    if [ -z "$python" ]; then
      echo "gpa needs Python 3.11 or later; install it and run this again" >&2
      exit 1
    fi
    "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null && break
  done
  if ! "$python" -m venv .venv; then
    rm -rf .venv
    echo "Python cannot make a virtual environment; on Debian or Ubuntu: apt-get install python3-venv" >&2
    exit 1
  fi
fi
export PATH="$PWD/.venv/bin:$PWD/.venv/Scripts:$PATH"

extras="${1:-}"
stamp=".venv/installed-${extras:-base}"
if ! cmp -s pyproject.toml "$stamp"; then
  echo "Installing gpa into .venv (the first time takes a few minutes)"
  python -m pip install --quiet --disable-pip-version-check --editable ".${extras:+[$extras]}"
  cp pyproject.toml "$stamp"
fi

# Installs Debian packages where that needs no password, and otherwise says what to run.
system_packages() {
  local as_root=()
  [ "$(id -u)" = 0 ] || as_root=(sudo -n)
  if command -v apt-get >/dev/null && "${as_root[@]}" true 2>/dev/null; then
    echo "Installing the system packages $*"
    "${as_root[@]}" apt-get update -qq
    "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "$@" >/dev/null
  else
    echo "Missing system packages. On Debian or Ubuntu: sudo apt-get install $*" >&2
  fi
}

# A slim server lacks the graphics libraries that Open3D links against.
if ! python -c 'from gpa.formats.clouds.open3d_io import open3d; open3d()' 2>/dev/null; then
  system_packages libgl1 libegl1 libgomp1 libidn2-0 libudev1 libx11-6
fi
