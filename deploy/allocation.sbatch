#!/bin/bash
# Runs a study inside one allocation, with a Dask worker on each of its cores.
# With implicitda on the PATH:  sbatch deploy/allocation.sbatch STUDY DIR [more options]
# If the time runs out, submit it again: the study resumes.
#SBATCH --job-name=implicitda
#SBATCH --nodes=1
#SBATCH --ntasks=1
#SBATCH --cpus-per-task=16
#SBATCH --mem-per-cpu=1G
#SBATCH --time=01:00:00
set -euo pipefail

usage="usage: sbatch allocation.sbatch STUDY DIR [more options]"
exec implicitda run "${1:?$usage}" --out "${2:?$usage}" --no-prefect \
    --workers "${SLURM_CPUS_PER_TASK:-1}" "${@:3}"
