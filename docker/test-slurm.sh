#!/usr/bin/env bash
# Try run.sbatch on a real one-node Slurm. The cluster lives in network and process namespaces of
# its own, so it sees only loopback, and none of its processes outlives this script. Needs root.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
source "$root/docker/checks.sh"
export PATH="$PATH:/usr/sbin:/sbin"

if [[ ${1:-} != --inside ]]; then
    ((EUID == 0)) || fail "Slurm's daemons and their namespaces need root: sudo make test-slurm"
    need slurmctld:slurmctld slurmd:slurmd sbatch:slurm-client munged:munge ip:iproute2 \
        unshare:util-linux
    scratch=$(mktemp -d /tmp/icered-slurm.XXXXXX)
    trap 'rm -rf "$scratch"' EXIT
    timeout 900 unshare --net --uts --pid --fork --kill-child --mount-proc "$0" --inside "$scratch"
    exit
fi

scratch=$2
cd "$scratch"
trap '(($? == 0)) || tail -n 20 ./*.log ./*.out >&2' EXIT
unset "${!SLURM_@}" "${!SBATCH_@}"
export SLURM_CONF=$scratch/slurm.conf ICERED_PYTHON=$root/.venv/bin/python

job_is() { [[ $(scontrol show job "$1") == *"JobState=$2"* ]]; }
has_restarted() { [[ $(scontrol show job "$1") == *Restarts=[1-9]* ]]; }
job_has_ended() { [[ -z $(squeue --noheader --jobs="$1") ]]; }
node_is_idle() { [[ $(sinfo --noheader --format=%T 2>/dev/null) == idle ]]; }
has_solves() { compgen -G "results/slurm-$1/journal/*" >/dev/null; }
answer() {
    "$ICERED_PYTHON" -c 'import json, sys
result = json.load(open(sys.argv[1]))
print(result["status"], format(result["failure_probability"] or 0, ".6e"), result["calls"])' \
        "$1/result.json"
}

start_cluster() {
    hostname localhost
    mount -t tmpfs shm /dev/shm
    ip link set lo up
    ip addr add 127.0.0.2/8 dev lo
    chmod 755 .
    mkdir state spool cgroup
    (umask 077 && head -c 128 /dev/urandom >munge.key)
    printf '%s\n' CgroupPlugin=cgroup/v1 "CgroupMountpoint=$scratch/cgroup" >cgroup.conf
    cat >slurm.conf <<CONF
ClusterName=test
SlurmctldHost=localhost(127.0.0.1)
SlurmUser=root
AuthInfo=socket=$scratch/munge.socket,cred_expire=10
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
StateSaveLocation=$scratch/state
SlurmdSpoolDir=$scratch/spool
SlurmctldPidFile=$scratch/slurmctld.pid
SlurmdPidFile=$scratch/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MailProg=/bin/true
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=sched_interval=2,batch_sched_delay=0
SlurmdParameters=config_overrides
ReturnToService=2
KillWait=10
NodeName=localhost NodeAddr=127.0.0.1 CPUs=8
PartitionName=test Nodes=ALL Default=YES State=UP
CONF
    munged --foreground --force --key-file="$scratch/munge.key" --socket="$scratch/munge.socket" \
        --pid-file="$scratch/munge.pid" --seed-file="$scratch/munge.seed" &>munged.log &
    until_true 30 munged test -S munge.socket
    slurmctld -D &>slurmctld.log &
    slurmd -D &>slurmd.log &
    until_true 60 "the node" node_is_idle
}

start_cluster
problem=("$root/problems/plate.toml" --method subset --samples 1000 --target-cv 0.5 --seed 1)
submit() { sbatch --parsable --ntasks=3 "$root/docker/run.sbatch" "${problem[@]}" --no-report; }

"$ICERED_PYTHON" -m app run "${problem[@]}" --no-report --output uninterrupted &>uninterrupted.log
job=$(submit)
until_true 120 "the first solves" has_solves "$job"
scancel --batch --signal=USR1 "$job" # What --signal=B:USR1 sends before the time limit.
until_true 120 "the job to requeue itself" job_is "$job" PENDING
[[ $(answer "results/slurm-$job") == interrupted* ]] || fail "the signal did not stop the run"
until_true 400 "the requeued job to end" job_has_ended "$job"
job_is "$job" COMPLETED || fail "the requeued job did not complete"
grep -q Resuming "slurm-$job.out" || fail "the requeued job did not use the journal"
[[ $(answer "results/slurm-$job") == "$(answer uninterrupted)" ]] ||
    fail "$(answer "results/slurm-$job") is not the uninterrupted $(answer uninterrupted)"
passed "a job that was signalled and requeued gave the uninterrupted $(answer uninterrupted)"

job=$(submit)
until_true 120 "the first solves" has_solves "$job"
scancel "$job"
until_true 60 "the cancelled job to end" job_has_ended "$job"
job_is "$job" CANCELLED || fail "the cancelled job came back"
[[ $(answer "results/slurm-$job") == interrupted* ]] || fail "the cancelled job stored no result"
passed "a cancelled job stored its work and stayed cancelled"

# These runs are far too long to end by themselves.
endless=("$root/docker/run.sbatch" "$root/problems/plate.toml" --method mc --seed 1 --no-report
    --max-calls 100000000)
cancel() {
    scancel "$1"
    until_true 60 "the cancelled job to end" job_has_ended "$1"
}

# The last task of an array has the array's own number.
job=$(sbatch --parsable --ntasks=1 --array=0-1 "${endless[@]}")
until_true 120 "the last task's first solves" has_solves "$job"
until_true 60 "the first task" job_is "${job}_0" RUNNING
scancel --batch --signal=USR1 "${job}_1"
until_true 60 "the task to requeue itself" has_restarted "${job}_1"
{ job_is "${job}_0" RUNNING && ! has_restarted "${job}_0"; } || fail "the other task was requeued"
cancel "$job"
passed "one task of an array requeued itself alone"

if [[ -z ${ICERED_LAUNCHER:-} ]]; then # Another launcher may start no step to kill.
    job=$(sbatch --parsable --ntasks=2 "${endless[@]}")
    until_true 120 "the first solves" has_solves "$job"
    scancel --signal=KILL "$job.0"
    until_true 60 "the killed job to end" job_has_ended "$job"
    scontrol requeue "$job"
    until_true 200 "the killed job to resume" grep -q Resuming "slurm-$job.out"
    cancel "$job"
    passed "a job whose ranks were killed resumed on the same node"
fi

printf '#!/bin/sh\necho $$ >mpirun.pid\nexec "%s" "$@"\n' "$root/.venv/bin/mpirun" >mpirun
chmod +x mpirun
job=$(ICERED_LAUNCHER=./mpirun sbatch --parsable --ntasks=2 "${endless[@]}" --output=results/slurm-own)
until_true 120 "the first solves" has_solves own
kill -TERM "$(<mpirun.pid)"
until_true 60 "the job to requeue itself" has_restarted "$job"
cancel "$job"
! grep -q $'\e' "slurm-$job.out" || fail "the log has a terminal's control codes"
passed "a job whose mpirun got TERM requeued itself, and its log is plain text"

linear=("$ICERED_PYTHON" -m app run "$root/problems/linear.toml" --method form --no-report)
status=0
srun --ntasks=2 "${linear[@]}" &>plain-srun.log || status=$?
{ ((status == 2)) && grep -q -- --mpi=pmi2 plain-srun.log; } || fail "plain srun was not caught"
passed "srun without --mpi was refused"

sbatch --quiet --wait --ntasks=2 --wrap "$(printf '%q ' "${linear[@]}")" ||
    fail "a serial command in a job of two tasks was refused"
passed "a serial command ran in a job of two tasks"
