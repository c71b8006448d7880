#!/bin/bash
# One process on one GPU, which needs no MPI:
#   sbatch slurm/single_gpu.sbatch model.py [arguments]
# PYTHON names the interpreter, if it is not the active environment's.
#SBATCH --job-name=distfem
#SBATCH --ntasks=1
#SBATCH --gpus=1
#SBATCH --cpus-per-task=4
#SBATCH --time=01:00:00
set -euo pipefail
: "${1:?give the Python script to run}"

exec "${PYTHON:-python}" -u "$@"
