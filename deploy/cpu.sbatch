#!/bin/bash
# A Nyström approximation on CPUs, with one worker for each NUMA domain.
# Submit with: sbatch cpu.sbatch

######## EDIT FROM HERE ########
#SBATCH --job-name=dasknys
#SBATCH --nodes=2
#SBATCH --exclusive
#SBATCH --mem=0                            # all of it, which --exclusive does not grant
#SBATCH --time=00:10:00
INTERFACE=${INTERFACE:-ib0}                # the fast network
SLURM_MPI=${SLURM_MPI:-pmi2}               # one of those that "srun --mpi=list" prints
WORKERS_PER_NODE=${WORKERS_PER_NODE:-4}    # the NUMA domains of a node
PROTOCOL=${PROTOCOL:-tcp}
MATRIX=${MATRIX:-matrix.npy}
OUTPUT=${OUTPUT:-result.zarr}
OPTIONS=(-r "${R:-500}")                   # add --kernel rbf if MATRIX holds points
# Load modules and activate the environment that has dasknys here.
######## TO HERE ########

set -euo pipefail

# The first node also takes ranks 0 and 1, the scheduler and the client, which are mostly idle.
SLURM_HOSTFILE=$(mktemp)
export SLURM_HOSTFILE
trap 'rm -f "$SLURM_HOSTFILE"' EXIT
scontrol show hostnames |
    awk -v each="$WORKERS_PER_NODE" '{ for (k = 0; k < each + 2 * (NR == 1); k++) print }' \
    > "$SLURM_HOSTFILE"

srun --ntasks="$(wc -l < "$SLURM_HOSTFILE")" --distribution=arbitrary --overcommit \
    --mpi="$SLURM_MPI" --kill-on-bad-exit=1 \
    --cpu-bind="map_ldom:$(seq -s, 0 $((WORKERS_PER_NODE - 1)))" \
    dasknys nystrom "$MATRIX" "${OPTIONS[@]}" -o "$OUTPUT" \
    --mpi --interface "$INTERFACE" --protocol "$PROTOCOL"
