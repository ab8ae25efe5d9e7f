#!/usr/bin/env bash
# Run the plate across two hosts, and compare it with one. The hosts are namespaces of this
# machine, joined by a virtual cable and nothing else. Each has its own name, shared memory, cache
# and BLAS kernels, so that their eigensolvers round differently. They share the run's folder.
# Nothing of them outlives this script. Needs root.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
source "$root/docker/checks.sh"
export PATH="$PATH:/usr/sbin:/sbin"

if [[ ${1:-} != --inside ]]; then
    ((EUID == 0)) || fail "namespaces need root: sudo make test-hosts"
    need ip:iproute2 unshare:util-linux
    scratch=$(mktemp -d /tmp/icered-hosts.XXXXXX)
    trap 'rm -rf "$scratch"' EXIT
    timeout 1200 unshare --net --pid --fork --kill-child --mount-proc "$0" --inside "$scratch"
    exit
fi

scratch=$2
cd "$scratch"
trap '(($? == 0)) || tail -n 20 ./*.log >&2' EXIT

cable_is_up() { [[ $(ip -n east link show eth0; ip -n west link show eth0) == *"state UP"*"state UP"* ]]; }

make_hosts() {
    local host number=0
    mount -t tmpfs run /run
    echo "127.0.0.1 localhost" >hosts
    mount --bind hosts /etc/hosts
    ip netns add east
    ip netns add west
    ip link add eth0 netns east type veth peer name eth0 netns west
    for host in east west; do
        number=$((number + 1))
        echo "192.0.2.$number $host" >>hosts
        ip -n "$host" address add "192.0.2.$number/24" dev eth0
        ip -n "$host" link set eth0 up
        ip -n "$host" link set lo up
        mkdir -p "$host/shm"
        cat /proc/sys/kernel/random/uuid >"$host/boot_id"
    done
    until_true 30 "the cable" cable_is_up
    # What ssh is to a cluster: `on HOST COMMAND`. MPI tells hosts apart by name and boot id.
    cat >on <<SCRIPT
#!/bin/sh
host=\$1
shift
export XDG_CACHE_HOME="$scratch/\$host/cache"
[ "\$host" != west ] || export OPENBLAS_CORETYPE=Nehalem
exec ip netns exec "\$host" unshare --uts --ipc sh -ec "hostname \$host
    mount --bind $scratch/\$host/shm /dev/shm
    mount --bind $scratch/\$host/boot_id /proc/sys/kernel/random/boot_id
    \$*"
SCRIPT
    chmod +x on
}

# plate FOLDER HOSTS [OPTION...]
plate() {
    ./on east "$(printf '%q ' "$root/.venv/bin/mpirun" -launcher rsh -launcher-exec "$scratch/on" \
        -genvnone -hosts "$2" -n 4 "$root/.venv/bin/python" -m app.plate --seed 1 --no-report \
        --output "$1" "${@:3}")" &>"$1.log" || fail "the plate failed on $2"
}

same_answer() {
    "$root/.venv/bin/python" -c 'import json, math, sys
one, two = (json.load(open(f"{folder}/result.json")) for folder in sys.argv[1:])
print("pf on one host and on two:", one["failure_probability"], two["failure_probability"])
assert one["status"] == two["status"] == "converged" and one["calls"] == two["calls"]
assert math.isclose(one["failure_probability"], two["failure_probability"], rel_tol=1e-6)' "$@"
}

make_hosts
plate two-hosts east:2,west:2
[[ $(find west/cache -name '*.npy') && $(find west/cache -name '*.so') ]] ||
    fail "the second host did not build the model in its own cache"
plate one-host east:4
same_answer one-host two-hosts || fail "two hosts did not give the result of one"
passed "the plate on two hosts, from empty caches, gave the result of one"

plate one-host-default east:4 --method icered
plate across east:1,west:1 --method icered --ranks-per-solve 2
same_answer one-host-default across || fail "solves that span two hosts gave another result"
passed "so did the default method, with each solve split between the hosts"
