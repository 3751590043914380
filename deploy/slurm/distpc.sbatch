#!/bin/bash
# The driver as a Slurm job. With `cluster.kind: slurm` it submits the workers' jobs itself.
#
#   sbatch deploy/slurm/distpc.sbatch conf/slurm.yaml --out /scratch/models/march
#
# Arguments go to `distpc run`. Submit it with distpc on the PATH, or name the command in DISTPC.
#SBATCH --job-name=distpc
#SBATCH --cpus-per-task=1
#SBATCH --mem=2G
#SBATCH --time=12:00:00
#SBATCH --output=distpc-%j.log
# Shortly before its time is up, the driver checkpoints and cancels the workers' jobs.
#SBATCH --signal=B:TERM@120
set -euo pipefail

exec "${DISTPC:-distpc}" run "$@"
