"""Choose the covariance operator for a mesh: dense, by FFT on a lattice, or Vecchia's."""

from collections.abc import Callable
from functools import lru_cache, partial

from fem_pickle.base.arrays import Floats
from fem_pickle.fields.covariances.given import WhiteCovariance, stored
from fem_pickle.fields.covariances.operators import Covariance, DenseCovariance
from fem_pickle.fields.kernels import Kernel
from fem_pickle.numerics.partition import Partition

# Up to here, storing a matrix of cells × cells is faster than not storing it.
DENSE_CELLS = 2500
_COARSE_NODES = 30_000


def covariance_builder(
    points: Floats, partition: Partition, metric: Kernel, dense: bool, coarse: bool = False
) -> Callable[[Kernel], Covariance]:
    """Return a collective function that makes the covariance operator of a kernel at `points`.

    All its operators share one structure, so they vary smoothly with the kernel's parameters.

    Args:
        partition: The ranks that share the work of building an operator.
        metric: A kernel with about the anisotropy of those to come.
        dense: Whether to store the matrix.
        coarse: Give up some accuracy for speed, as suits a search among kernels.
    """
    if metric.family == "white":
        white = partial(WhiteCovariance, points=points)
        return (lambda kernel: stored(white(kernel))) if dense and not coarse else white
    if dense:
        return lru_cache(1)(lambda kernel: DenseCovariance(kernel, points))
    # These load SciPy's FFT and trees, which small cases should not wait for.
    from fem_pickle.fields.covariances.coarsened import CoarsenedCovariance, Coarsening
    from fem_pickle.fields.covariances.lattice import Lattice, LatticeCovariance
    from fem_pickle.fields.covariances.vecchia import Neighbourhoods, VecchiaCovariance

    lattice = Lattice.under(points)
    if lattice and coarse and len(points) > 2 * _COARSE_NODES:
        coarsening = Coarsening(lattice, _COARSE_NODES)
        return lambda kernel: CoarsenedCovariance(kernel, points, coarsening)
    if lattice:
        return lambda kernel: LatticeCovariance(kernel, points, lattice)
    layout = Neighbourhoods(points, metric, *((24, 12) if coarse else ()))
    return lambda kernel: VecchiaCovariance(kernel, points, layout, partition)
