#!/bin/bash
# One process for each GPU, on several nodes:
#   sbatch --nodes=4 slurm/multi_node.sbatch model.py [arguments]
# PYTHON names the interpreter. If the site's default does not suit mpi4py, export SLURM_MPI_TYPE=pmi2 or pmix.
#SBATCH --job-name=distfem
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=4
#SBATCH --gpus-per-node=4
#SBATCH --cpus-per-task=4
#SBATCH --time=01:00:00
set -euo pipefail
: "${1:?give the Python script to run}"

# Some versions of srun do not inherit --cpus-per-task.
srun --cpus-per-task="${SLURM_CPUS_PER_TASK:-1}" --kill-on-bad-exit=1 "${PYTHON:-python}" -u "$@"
