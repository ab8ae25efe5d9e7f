#!/usr/bin/env bash
# Make .venv ready: system libraries, a Python of 3.12 or later, and the locked packages.
# Quick when there is nothing to do. Usage: [PYTHON=/path/to/python] scripts/setup.sh [EXTRA...]
set -euo pipefail
cd "$(dirname "$0")/.."

# Each shared library that gmsh loads, and the Debian or Ubuntu package that holds it.
LIBRARIES=(
    libGLU.so.1:libglu1-mesa libGL.so.1:libgl1 libXrender.so.1:libxrender1
    libXcursor.so.1:libxcursor1 libXfixes.so.3:libxfixes3 libXft.so.2:libxft2
    libfontconfig.so.1:libfontconfig1 libXinerama.so.1:libxinerama1 libgomp.so.1:libgomp1
)

fail() {
    printf 'setup: %s\n' "$@" >&2
    exit 1
}

recent() { "$1" -c 'import sys; sys.exit(sys.version_info < (3, 12))' 2>/dev/null; }

find_python() {
    local candidate pyenv_root="${PYENV_ROOT:-$(pyenv root 2>/dev/null || echo "${HOME:-}/.pyenv")}"
    for candidate in .venv/bin/python python3.13 python3.12 python3 python3.14 \
        "$pyenv_root"/versions/3.1{3,2,4}*/bin/python "${HOME:-}"/.local/share/uv/python/*/bin/python3; do
        if recent "$candidate"; then
            echo "$candidate"
            return
        fi
    done
}

missing_packages() {
    local python=$1 entry known
    known=$(PATH="$PATH:/sbin:/usr/sbin" ldconfig -p 2>/dev/null || true)
    for entry in "${LIBRARIES[@]}"; do
        [[ $known == *"${entry%%:*} "* ]] || echo "${entry##*:}"
    done
    # The form compiler builds C extensions at run time.
    echo '#include <math.h>' | "${CC:-gcc}" -E - >/dev/null 2>&1 || printf '%s\n' gcc libc6-dev
    if [[ -z $python ]]; then
        command -v python3 >/dev/null || printf '%s\n' python3 python3-venv python3-dev ca-certificates
        return
    fi
    "$python" - <<'PYTHON'
import importlib.util, os, sys, sysconfig

name = "python%d.%d" % sys.version_info[:2]
if not importlib.util.find_spec("ensurepip"):
    print(name + "-venv")
if not os.path.exists(os.path.join(sysconfig.get_path("include"), "Python.h")):
    print(name + "-dev")
PYTHON
}

[[ $(uname -sm) == "Linux x86_64" ]] ||
    fail "the DOLFINx wheel is for Linux on x86-64. Bring your own DOLFINx: see docs/cluster.md."
[[ -z ${PYTHON:-} ]] || recent "$PYTHON" || fail "PYTHON=$PYTHON is not a Python of 3.12 or later."

python=${PYTHON:-$(find_python)}
mapfile -t packages < <(missing_packages "$python")
if ((${#packages[@]})); then
    command -v apt-get >/dev/null ||
        fail "install this system's equivalents of these Debian packages: ${packages[*]}"
    ((EUID == 0)) || fail "system packages are missing. Install them with:" \
        "  sudo apt-get update && sudo apt-get install -y ${packages[*]}"
    apt-get update -qq
    DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "${packages[@]}"
    python=${PYTHON:-$(find_python)}
fi
[[ -n $python ]] || fail "found no Python of 3.12 or later. Install one (with pyenv, uv or conda)," \
    "then run: make setup PYTHON=/path/to/python"

# A stamp for each extra records what it was installed from, and where: a .venv cannot be moved.
stamp=$({ pwd -P; cat pyproject.toml requirements.lock; } | sha256sum)
if ! .venv/bin/pip --version >/dev/null 2>&1 || ! grep -qF "$PWD/.venv" .venv/bin/pip; then
    base=$("$python" -c 'import os, sys; print(os.path.realpath(sys.executable))')
    "$base" -m venv --clear .venv
fi
stale=()
for extra in solver "$@"; do
    [[ $(cat ".venv/$extra.stamp" 2>/dev/null) == "$stamp" ]] || stale+=("$extra")
done
if ((${#stale[@]})); then
    echo "setup: installing ${stale[*]} into .venv" >&2
    .venv/bin/pip install --quiet --disable-pip-version-check --constraint requirements.lock \
        --editable ".[$(IFS=,; echo "${stale[*]}")]"
    for extra in "${stale[@]}"; do echo "$stamp" >".venv/$extra.stamp"; done
fi
