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
# The run is stored in results/slurm-JOBID, unless the options give an --output. Each task of a
# job array has a JOBID of its own.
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

# One task of an array has the array's own number, which Slurm takes to mean every task.
job=${SLURM_ARRAY_JOB_ID:+${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID}
job=${job:-$SLURM_JOB_ID}

output=results/slurm-$SLURM_JOB_ID
previous=
for word; do
    [[ $previous != --output ]] || output=$word
    [[ $word != --output=* ]] || output=${word#*=}
    previous=$word
done

stored_solves() { find "$output" -type f -path '*/journal/*' -size +0 -printf '%s %p\n' 2>/dev/null | sort; }
earlier_solves=$(stored_solves)

# After a TERM, Open MPI's mpirun kills the ranks and exits with 1, as it does after an error. So
# go on if this attempt stored solves: an error then comes again before any more, and ends the job.
may_have_been_stopped() {
    [[ $(stored_solves) != "$earlier_solves" && $("${launcher[0]}" --version 2>&1) == *"Open MPI"* ]]
}

requeue() {
    # A job that was cancelled is stopped by a signal too, and must stay so.
    [[ $(squeue --noheader --jobs="$job" --format=%T) == RUNNING ]] || exit 75
    if ((${SLURM_RESTART_COUNT:-0} >= ${ICERED_RESTARTS:-100})); then
        echo "The job has used up its restarts. Submit it again with the same --output." >&2
        exit 75
    fi
    echo "Requeueing job $job." >&2
    scontrol requeue "$job"
    exit 75
}

# MPICH names its shared memory after the job and the step, and cannot start where killed ranks left
# theirs. Steps count from 0 again after a requeue, so pass over the numbers that were used.
for ((step = 0; step < ${SLURM_RESTART_COUNT:-0}; step++)); do
    srun --quiet --nodes=1 --ntasks=1 true
done

deadline=
trap 'deadline=${deadline:-$((SECONDS + ${ICERED_GRACE:-240}))}' USR1 TERM

"${launcher[@]}" "$python" -m app run --resume --output "$output" "$@" &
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
if ((status == 75)) || { ((status == 1)) && may_have_been_stopped; }; then
    requeue
fi
exit "$status"
