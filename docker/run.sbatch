#!/usr/bin/env bash
#SBATCH --job-name=icered
#SBATCH --ntasks=8
#SBATCH --time=04:00:00
#SBATCH --signal=B:USR1@300
#SBATCH --requeue
#SBATCH --open-mode=append
#
# Run any problem under Slurm. Before the time limit the job stops, requeues itself and resumes.
#
#   sbatch [-n 64 -t 12:00:00] docker/run.sbatch PROBLEM [options of `icered run`]
#
# The run is stored in results/slurm-JOBID, unless the options give an --output.
#
#   ICERED_PYTHON     the Python that has icered (default: .venv/bin/python, or else python3)
#   ICERED_LAUNCHER   what starts the ranks (default: srun --mpi=pmi2)
#   ICERED_GRACE      seconds that the solves under way get after the signal (default: 240)
#   ICERED_RESTARTS   the most times that the job requeues itself (default: 100)
set -u

if [[ $# == 0 || -z ${SLURM_JOB_ID:-} ]]; then
    echo "Usage: sbatch run.sbatch PROBLEM [options]" >&2
    exit 2
fi
python=${ICERED_PYTHON:-$([[ -x .venv/bin/python ]] && echo .venv/bin/python || echo python3)}
read -ra launcher <<<"${ICERED_LAUNCHER:-srun --mpi=pmi2}"

requeue() {
    # A job that was cancelled is stopped by a signal too, and must stay so.
    [[ $(squeue --noheader --jobs="$SLURM_JOB_ID" --format=%T) == RUNNING ]] || exit 75
    if ((${SLURM_RESTART_COUNT:-0} >= ${ICERED_RESTARTS:-100})); then
        echo "The job has used up its restarts. Submit it again with the same --output." >&2
        exit 75
    fi
    echo "Requeueing job $SLURM_JOB_ID." >&2
    scontrol requeue "$SLURM_JOB_ID"
    exit 75
}

deadline=
trap 'deadline=${deadline:-$((SECONDS + ${ICERED_GRACE:-240}))}' USR1

"${launcher[@]}" "$python" -m app run --resume --output "results/slurm-$SLURM_JOB_ID" "$@" &
ranks=$!
wait "$ranks"
status=$?

if [[ $deadline ]] && ((status > 128)); then
    kill -USR1 "$ranks"
    # A solve that outlasts the grace is given up. All that came before it are in the journal.
    while kill -0 "$ranks" 2>/dev/null; do
        ((SECONDS < deadline)) || requeue
        sleep 1
    done
    wait "$ranks"
    status=$?
    # Ranks that were still starting up die of the signal, and have lost nothing.
    [[ $status == [023] ]] || status=75
fi
((status != 75)) || requeue
exit "$status"
