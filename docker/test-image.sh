#!/usr/bin/env bash
# Build the image, and run it with no network as a user that it does not know.
#
#   ENGINE     docker or buildah (default: docker if its engine answers). buildah needs root.
#   BASE       the base image (default: the Dockerfile's; for buildah, one made by debootstrap)
#   MICROMAMBA an image with /bin/micromamba (default: the Dockerfile's; for buildah, one made of
#              the micromamba on the PATH, if there is one)
#   PIP_CERT   a proxy's certificate authority, which is passed as a build secret
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
source "$root/docker/checks.sh"
export PATH="$PATH:/usr/sbin:/sbin"

engine=${ENGINE:-$(docker info &>/dev/null && echo docker || echo buildah)}
[[ $engine == docker || $engine == buildah ]] || fail "ENGINE must be docker or buildah"
image=icered-test-$$
user=$((EUID ? EUID : 12345))
scratch=$(mktemp -d "${TMPDIR:-/tmp}/icered-image.XXXXXX")
trap '[[ $engine != docker ]] || docker rmi "$image" &>/dev/null; rm -rf "$scratch"' EXIT
mkdir -m 777 "$scratch/results"
build_options=(--file "$root/docker/Dockerfile" --tag "$image")
[[ ! -f ${PIP_CERT:-} ]] || build_options+=(--secret "id=ca,src=$PIP_CERT")

# build COMMAND...
build() {
    "$@" "${build_options[@]}" ${BASE:+--build-arg "BASE=$BASE"} \
        ${MICROMAMBA:+--build-arg "MICROMAMBA=$MICROMAMBA"} "$root"
}

build_with_docker() {
    build docker build
    default_user=$(docker inspect --format '{{.Config.User}}' "$image")
}

run_with_docker() {
    docker run --rm --network none --user "$user" --volume "$scratch/results:/work/results" \
        "$image" "$@"
}

buildah=(buildah --storage-driver vfs --root "$scratch/storage" --runroot "$scratch/state")

# make_image NAME SOURCE DESTINATION
make_image() {
    local draft
    draft=$("${buildah[@]}" from scratch)
    "${buildah[@]}" add --quiet "$draft" "$2" "$3" >/dev/null
    "${buildah[@]}" config --env PATH=/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin "$draft"
    "${buildah[@]}" commit --quiet --rm "$draft" "$1" >/dev/null
}

# A Debian base from apt's own mirror, for machines that reach no image registry.
make_base() {
    local mirror
    need debootstrap:debootstrap
    # shellcheck disable=SC2016
    mirror=$(apt-get indextargets --no-release-info --format '$(REPO_URI)' |
        awk '/\/debian\/?$/ && !found++')
    debootstrap --variant=minbase trixie "$scratch/rootfs" ${mirror:+"$mirror"} \
        >"$scratch/debootstrap.log" || fail "debootstrap: $(tail -n 3 "$scratch/debootstrap.log")"
    BASE=localhost/base
    make_image "$BASE" "$scratch/rootfs" /
}

build_with_buildah() {
    local program
    ((EUID == 0)) || fail "found no Docker engine, and buildah needs root: sudo make test-docker"
    need buildah:buildah ip:iproute2 unshare:util-linux
    export BUILDAH_ISOLATION=chroot
    [[ ${BASE:-} ]] || make_base
    if [[ -z ${MICROMAMBA:-} ]] && program=$(type -P micromamba); then
        MICROMAMBA=localhost/micromamba
        make_image "$MICROMAMBA" "$(readlink -f "$program")" /bin/micromamba
    fi
    build "${buildah[@]}" bud
    default_user=$("${buildah[@]}" inspect --format '{{.OCIv1.Config.User}}' "$image")
    read -ra default_command <<<"$("${buildah[@]}" inspect \
        --format '{{range .OCIv1.Config.Cmd}}{{.}} {{end}}' "$image")"
    container=$("${buildah[@]}" from --pull-never "$image")
    mkdir "$scratch/shm"
}

# As Docker would: loopback alone, a host name that nothing knows, and 64 MB of shared memory.
run_with_buildah() {
    (($#)) || set -- "${default_command[@]}"
    # shellcheck disable=SC2016
    unshare --net --uts --mount sh -ec \
        'ip link set lo up; hostname sealed; mount -t tmpfs -o size=64m shm "$0"; exec "$@"' \
        "$scratch/shm" "${buildah[@]}" run --user "$user" --volume "$scratch/shm:/dev/shm" \
        --volume "$scratch/results:/work/results" "$container" -- "$@"
}

"build_with_$engine"
[[ ${default_user%%:*} =~ ^[1-9][0-9]*$ ]] || fail "the image's own user is '$default_user'"

"run_with_$engine" || fail "the image's default command failed"
result=$(echo "$scratch"/results/*/result.json)
[[ $(stat -c %u "$result") == "$user" && -s ${result%/*}/report.html ]] ||
    fail "the mounted folder has no result and report of UID $user"
"run_with_$engine" python -c 'import glob, json
result = json.load(open(*glob.glob("results/*/result.json")))
assert result["status"] == "converged"
assert abs(result["failure_probability"] / 3.575e-6 - 1) < 4 * result["cv"] < 0.5' ||
    fail "the plate's probability is wrong"
passed "the plate ran on 8 ranks with no network, as UID $user, into the mounted folder"

"run_with_$engine" sh -ec 'ls /opt/icered/.venv/conda-meta/fenics-dolfinx-*' >/dev/null ||
    fail "the image's DOLFINx is not conda-forge's"

# shellcheck disable=SC2016
"run_with_$engine" sh -ec 'entries() { find "$XDG_CACHE_HOME" /tmp -name "*.npy" -o -name "*.so"; }
    before=$(entries); CC=false python -m app.plate --seed 1 --no-report >/dev/null
    [ -n "$before" ] && [ "$before" = "$(entries)" ]' || fail "the plate's caches were not warm"
passed "the plate needed no compiler and added nothing to the caches"

"run_with_$engine" sh -ec 'icered init seepage && icered solve seepage.toml' ||
    fail "a problem that is not in the caches did not run"
passed "another problem was meshed, compiled and solved as UID $user"
