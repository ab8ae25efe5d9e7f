#!/usr/bin/env bash
# Make .venv ready, with DOLFINx from conda-forge if micromamba, mamba or conda is on the PATH, and
# else from the community's wheel. Naming a PYTHON chooses the wheel. Quick when there is nothing
# to do. Usage: [PYTHON=/path/to/python] scripts/setup.sh [EXTRA...]
set -euo pipefail
cd -P "$(dirname "$0")/.."
venv=$PWD/.venv

# Each shared library that gmsh's wheel loads, and the Debian or Ubuntu package that holds it.
LIBRARIES=(
    libGLU.so.1:libglu1-mesa libGL.so.1:libgl1 libXrender.so.1:libxrender1
    libXcursor.so.1:libxcursor1 libXfixes.so.3:libxfixes3 libXft.so.2:libxft2
    libfontconfig.so.1:libfontconfig1 libXinerama.so.1:libxinerama1 libgomp.so.1:libgomp1
)

say() { printf 'setup: %s\n' "$@" >&2; }

fail() {
    say "$@"
    exit 1
}

recent() { "$1" -c 'import sys; sys.exit(sys.version_info < (3, 12))' 2>/dev/null; }

find_python() {
    local candidate pyenv_root="${PYENV_ROOT:-$(pyenv root 2>/dev/null || echo "${HOME:-}/.pyenv")}"
    for candidate in .venv/bin/python python3.13 python3.12 python3 python3.14 \
        "$pyenv_root"/versions/3.1{3,2,4}*/bin/python "${HOME:-}"/.local/share/uv/python/*/bin/python3; do
        recent "$candidate" || continue
        candidate=$("$candidate" -c 'import os, sys; print(os.path.realpath(sys.executable))')
        # One inside .venv goes when that is replaced.
        if [[ $candidate != "$venv"/* ]]; then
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

install_system_packages() {
    local packages
    read -ra packages <<<"$(missing_packages "$1" | xargs)"
    ((${#packages[@]})) || return 0
    command -v apt-get >/dev/null ||
        fail "install this system's equivalents of these Debian packages: ${packages[*]}"
    ((EUID == 0)) || fail "system packages are missing. Install them with:" \
        "  sudo apt-get update && sudo apt-get install -y ${packages[*]}"
    apt-get update -qq
    DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "${packages[@]}"
}

# The old .venv waits beside the new one, and comes back if that cannot be made.
set_aside() {
    rm -rf .venv.old
    [[ ! -e .venv && ! -L .venv ]] || mv .venv .venv.old
    trap 'rm -rf .venv; [[ ! -e .venv.old ]] || mv .venv.old .venv' EXIT
}

make_for_wheel() {
    local python
    [[ $(uname -sm) == "Linux x86_64" ]] ||
        fail "the DOLFINx wheel is for Linux on x86-64. Install micromamba or conda, and try again."
    [[ -z ${PYTHON:-} ]] || recent "$PYTHON" || fail "PYTHON=$PYTHON is not a Python of 3.12 or later."
    install_system_packages "${PYTHON:-$(find_python)}"
    python=${PYTHON:-$(find_python)}
    [[ -n $python ]] || fail "found no Python of 3.12 or later. Install micromamba or conda; or" \
        "install one (with pyenv or uv), and run: make setup PYTHON=/path/to/python"
    python=$("$python" -c 'import os, sys; print(os.path.realpath(sys.executable))')
    set_aside
    "$python" -m venv .venv
    : >.venv/not-from-pip.txt
}

# create_with_conda < SPECS
create_with_conda() {
    local specs
    read -ra specs <<<"$(sed 's/#.*//' | xargs)"
    rm -rf .venv
    ((${#specs[@]})) &&
        "$conda" create --yes --prefix "$venv" --override-channels --channel conda-forge "${specs[@]}"
}

make_with_conda() {
    local log
    say "installing conda-forge's DOLFINx into .venv with ${conda##*/}; this takes a few minutes"
    set_aside
    if ! create_with_conda <conda.lock &>/dev/null; then
        say "conda.lock does not fit this machine, so environment.yml is solved afresh"
        log=$(sed -n '/^dependencies:/,$s/^ *- //p' environment.yml | create_with_conda 2>&1) ||
            fail "$(tail -n 20 <<<"$log")" "${conda##*/} could not install environment.yml." \
                "To use the community's wheel instead: make PYTHON=/path/to/python3.12"
    fi
    # conda writes no bin/activate; the standard library's works here too.
    .venv/bin/python -c 'import sys, venv
builder = venv.EnvBuilder(prompt="icered")
builder.setup_scripts(builder.ensure_directories(sys.prefix))'
    .venv/bin/pip list --format=freeze --disable-pip-version-check |
        tr _ - >.venv/not-from-pip.txt
}

# A stamp records what .venv, or an extra in it, was made from; and where, for it cannot be moved.
stamp() { { pwd; cat "$@"; } | cksum; }
is_current() { [[ $(cat ".venv/$1.stamp" 2>/dev/null) == "$2" ]] && recent .venv/bin/python; }

conda=$(type -P micromamba || type -P mamba || type -P conda || true)
conda_stamp=$(stamp environment.yml conda.lock)
# conda's .venv stays in a shell that has no conda, such as sudo's or a batch job's.
if [[ -z ${PYTHON:-} ]] && { [[ $conda ]] || is_current conda "$conda_stamp"; }; then
    route=conda route_stamp=$conda_stamp solver=fenics
    is_current conda "$route_stamp" || make_with_conda
else
    route=wheel route_stamp=$(stamp /dev/null) solver=solver
    reason=${PYTHON:+PYTHON is set}
    say "${reason:-no micromamba, mamba or conda is on the PATH}, so DOLFINx is the community's wheel"
    is_current wheel "$route_stamp" || make_for_wheel
fi

pip_stamp=$(stamp pyproject.toml requirements.lock)
stale=()
for extra in "$solver" "$@"; do
    is_current "$extra" "$pip_stamp" || stale+=("$extra")
done
if ((${#stale[@]})); then
    say "installing ${stale[*]} into .venv"
    # A pin on what conda brought, such as NumPy, would make pip overwrite it.
    awk -F== 'FILENAME == ARGV[1] { kept[tolower($1)]; next } !($1 in kept)' \
        .venv/not-from-pip.txt requirements.lock >.venv/constraints.txt
    PIP_ROOT_USER_ACTION=ignore .venv/bin/pip install --quiet --disable-pip-version-check \
        --constraint .venv/constraints.txt --editable ".[$(IFS=,; echo "${stale[*]}")]"
    for extra in "${stale[@]}"; do echo "$pip_stamp" >".venv/$extra.stamp"; done
fi
echo "$route_stamp" >".venv/$route.stamp"
trap - EXIT
rm -rf .venv.old
