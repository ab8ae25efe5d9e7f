#!/usr/bin/env bash
# Run the tests that start ranks on conda-forge's Open MPI build, in a scratch copy of the project.
# As root, also try the batch script with Open MPI's mpirun. Arguments replace the list of tests.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
source "$root/docker/checks.sh"

scratch=$(mktemp -d "${TMPDIR:-/tmp}/icered-openmpi.XXXXXX")
trap 'rm -rf "$scratch"' EXIT
git -C "$root" ls-files -z | tar -C "$root" --null --files-from - -c | tar -C "$scratch" -x
cd "$scratch"
sed -i 's/- mpich$/- openmpi/' environment.yml
: >conda.lock
PYTHON='' scripts/setup.sh dev
[[ $(.venv/bin/mpirun --version) == *"Open MPI"* ]] || fail "this needs micromamba, mamba or conda"

export PRTE_MCA_rmaps_default_mapping_policy=:oversubscribe
export OMPI_MCA_btl=self,sm OMPI_MCA_osc=^ucx # Their network parts complain where there is none.
export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1
(($#)) || set -- tests/parallel tests/runs tests/support tests/cli/test_commands.py
# Left out: the tests that want status 75 after TERM or Ctrl-C to mpirun. test-slurm.sh sends TERM.
.venv/bin/pytest -k 'not 15-launcher and not ends_gmsh' "$@"
((EUID != 0)) || ICERED_LAUNCHER=$scratch/.venv/bin/mpirun docker/test-slurm.sh
