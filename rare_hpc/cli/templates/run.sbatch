#!/bin/bash
# One run on several nodes. It stops before the time limit and requeues itself until it is done.
#   sbatch run.sbatch JOB.toml DIR
#SBATCH --job-name=rare-hpc
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=8
#SBATCH --time=01:00:00
#SBATCH --signal=B:USR1@60
#SBATCH --requeue
#SBATCH --open-mode=append

# Load your site's modules and environment here.

JOB=${1:?give the job file}
OUT=${2:?give the run folder}
ACTION=run # or compare or solve, with their other arguments in OPTIONS
OPTIONS=()
COMMAND=(rare-hpc)
# --mpi=pmi2 suits MPICH and --mpi=pmix Open MPI; `rare-hpc doctor` checks a launcher.
LAUNCHER=(srun --kill-on-bad-exit --mpi=pmi2)
MAX_REQUEUES=200
# A run that has not stopped this long after the warning is requeued anyway. Keep it below --signal.
STOP_SECONDS=45

THIS_JOB=$SLURM_JOB_ID
restarts=${SLURM_RESTART_COUNT:-0}

requeue() { ((restarts < MAX_REQUEUES)) && scontrol requeue "$THIS_JOB"; }
result() { cat "$OUT/result.json" 2>/dev/null; }
before=$(result)
says() { [[ $(result) != "$before" && $(result) == *"\"status\": \"$1"* ]]; }

# The warning comes to this script (B:), because some launchers die of it if Slurm sends it.
warn() {
    kill -USR1 "${launcher:-}" 2>/dev/null
    [[ ${timer:-} ]] && return
    (sleep "$STOP_SECONDS" >/dev/null 2>&1 && ! says f && requeue) &
    timer=$!
}
trap warn USR1

# A killed MPICH step leaves shared memory named after its step id, so skip one id for each
# attempt that did not stop cleanly.
stops="$OUT/.stops-$THIS_JOB"
((restarts)) || rm -f "$stops"
for ((i = $(cat "$stops" 2>/dev/null | wc -l); i < restarts; i++)); do
    srun --nodes=1 --ntasks=1 true
done

"${LAUNCHER[@]}" "${COMMAND[@]}" "$ACTION" "$JOB" --out "$OUT" "${OPTIONS[@]}" &
launcher=$!
[[ ${timer:-} ]] && kill -USR1 "$launcher"
# A signal interrupts `wait`; the last `wait` gives the launcher's own status.
while kill -0 "$launcher" 2>/dev/null; do wait "$launcher"; done
wait "$launcher"
status=$?
trap '' USR1
[[ ${timer:-} ]] && kill "$timer" 2>/dev/null
((status == 75)) && echo >>"$stops"

# A launcher may report itself, or a rank that it killed, instead of the run's own status.
if ((status != 0 && status != 2)) && says stopped; then status=75; fi
if [[ ${timer:-} ]] && ((status > 2)) && ! says f; then status=75; fi

((status == 75)) && requeue && exit 0
exit "$status"
