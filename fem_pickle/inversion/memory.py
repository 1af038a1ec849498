"""This module estimates the memory that a run needs, before anything large is made."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from mpi4py import MPI

from fem_pickle.base.errors import InputError
from fem_pickle.base.settings import Settings
from fem_pickle.fields.prior import Prior
from fem_pickle.inversion.descent.data_covariance import MANY, MODES
from fem_pickle.inversion.estimators.ckle_map import CkleMap
from fem_pickle.inversion.estimators.pickle.settings import MOST_VALUES, Pickle, choose_sizes
from fem_pickle.inversion.posterior.laplace import draws_for
from fem_pickle.inversion.prior.conditioned import is_dense
from fem_pickle.numerics.machine import memory_per_rank

_LIBRARIES = 350e6


@dataclass(frozen=True)
class Demand:
    """This holds the sizes on which a run's memory depends. No method means a forward solve."""

    cells: int
    states: int
    log_k_samples: int
    u_samples: int
    method: Settings | None
    prior: Prior
    model_bytes: Callable[[int, int], float]  # on each rank, for so many cells and ranks
    realisations: int = 0
    entries: float = 1.0  # of a state that PICKLE expands, for each cell; none at its small sizes

    def bytes_per_rank(self, ranks: int) -> float:
        """Return the peak memory of one rank, to within about a factor of two."""
        fixed = _LIBRARIES + self.model_bytes(self.cells, ranks)
        if self.method is None:
            return fixed
        samples = self.log_k_samples + (self.u_samples if self.u_samples <= 4 * MANY else MODES)
        square = 12 * samples**2 + 8 * MODES * self.u_samples
        square += 5 * self.cells**2 if is_dense(self.prior, self.cells) else 0
        fields = 3 * samples + 2 * draws_for(self.cells)
        if isinstance(self.method, Pickle) and self.u_samples and self.entries:
            sizes = choose_sizes(self.cells, self.u_samples, self.method)
            n_xi, n_eta = (min(cut.count or 1000, self.cells) for cut in (sizes.log_k, sizes.u))
            members = n_xi if self.method.covariance == "moments" else sizes.members
            if is_dense(self.prior, self.cells) and self.method.covariance == "ensemble":
                members = min(members, 3 * self.cells)
            square += 3 * max(members, n_xi + n_eta) ** 2 + 3 * members * self.u_samples
            tall = n_xi + int(self.states * self.entries) * (
                members + n_eta + min(self.u_samples, members)
            )
            # The modes of both expansions stay with the estimate.
            fields += n_xi + int(self.states * self.entries) * n_eta
            fields = max(fields, self.log_k_samples + max(tall, 4 * n_xi))
        elif isinstance(self.method, Pickle) and self.u_samples:
            square += 4 * min(MOST_VALUES, 200 * self.cells * self.states) // ranks
        return fixed + 8 * (square + self.cells * (fields / ranks + 2 * self.realisations))


def require_memory(demand: Demand, comm: MPI.Intracomm) -> None:
    """Refuse a run that cannot fit, naming settings that would. Collective."""
    available, needed = memory_per_rank(comm), demand.bytes_per_rank(comm.size)
    if needed <= available:
        return

    def fits(**changes: object) -> bool:
        return replace(demand, **changes).bytes_per_rank(comm.size) <= 0.8 * available  # type: ignore[arg-type]

    remedies = []
    if fits(prior=demand.prior.model_copy(update={"storage": "auto"})):
        remedies.append('prior.storage = "auto"')
    if fits(realisations=0):
        remedies.append("fewer uncertainty.realisations and members")
    if isinstance(demand.method, Pickle):
        for terms in (400, 200, 100, 50):
            members = max(5 * terms, demand.u_samples + 2 * terms)
            if fits(method=Pickle(n_xi=terms, n_eta=terms, ensemble=members)):
                remedies.append(f"pickle.ensemble = {members} with n_xi = n_eta = {terms}")
                break
        if fits(method=CkleMap()):
            remedies.append('method = "ckle-map"')
    cells = demand.cells
    while cells > 100 and not fits(cells=cells):
        cells = int(float(f"{cells / 1.3:.1e}"))
    if cells > 100:
        remedies.append(f"a mesh of at most {cells:,} cells")
    raise InputError(
        f"This run of {demand.cells:,} cells needs about {needed / 1e9:,.1f} GB of memory for each "
        f"rank, and has {available / 1e9:,.1f} GB. It would fit with "
        f"{'; or '.join(remedies or ['fewer samples'])}. More nodes under mpiexec help too."
    )
