#!/bin/bash
# sbatch docker/job.slurm CASE.toml OUT
# Submit it again after a time limit, on any number of nodes: it continues where it stopped.
#SBATCH --job-name=fem-pickle
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=16
#SBATCH --cpus-per-task=1
#SBATCH --time=01:00:00
#SBATCH --requeue

export OMP_NUM_THREADS=$SLURM_CPUS_PER_TASK

# With the cluster's own DOLFINx and MPI. If that ends with status 2 because the tasks are not
# joined, add --mpi=pmix for Open MPI or --mpi=pmi2 for MPICH.
srun fem-pickle run "$1" --out "$2" --resume --progress

# Or with the container, whose MPICH speaks PMI-2:
# srun --mpi=pmi2 apptainer run fem-pickle.sif run "$1" --out "$2" --resume --progress
