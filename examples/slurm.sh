#!/usr/bin/env bash
# Submit with: sbatch examples/slurm.sh [key=value ...]
# At the time limit the run saves and stops. Submit the same line again to go on with it.
#SBATCH --ntasks=2
#SBATCH --cpus-per-task=1
#SBATCH --mem-per-cpu=2G
#SBATCH --time=00:30:00
set -euo pipefail

out=${OUT:-runs/cluster}
if [ -f "$out/config.yaml" ]; then
    srun qppo resume "$out" trust_code=true
else
    srun qppo train env=inventory_uniform episodes=60000 "$@" out="$out"
fi
