"""Run under mpiexec: what ranks exchange must equal what one rank computes."""

from mpi4py import MPI

import numpy as np

from fem_pickle.fields.covariances.lattice import Lattice, LatticeCovariance
from fem_pickle.fields.kernels import Kernel
from fem_pickle.numerics.partition import Partition
from fem_pickle.numerics.ranks import split

comm, random = MPI.COMM_WORLD, np.random.default_rng(0)
# Some of these have fewer layers, wavenumbers or cells than there are ranks.
for shape in [(40, 60), (3, 50), (50, 2), (2, 2), (7, 6, 9)]:
    nodes = np.indices(shape, dtype=float).reshape(len(shape), -1).T[:, ::-1]
    for points in (nodes, random.permutation(nodes[1:])):
        partition, fields = Partition(comm, points), random.normal(size=(3, len(points)))
        share = fields[split(3, comm.size)[comm.rank]]
        np.testing.assert_array_equal(partition.to_whole(partition.own(fields)), share)
        np.testing.assert_array_equal(partition.to_local(share), partition.own(fields))
        kernel = Kernel("matern32", 1.0, (4.0,))
        covariance = LatticeCovariance(kernel, points, Lattice.under(points))
        np.testing.assert_allclose(
            covariance.apply_one(partition, partition.own(fields[0])),
            partition.own(kernel.between(points, points) @ fields[0]),
            atol=1e-9,
        )
