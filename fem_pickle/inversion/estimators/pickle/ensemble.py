"""The prior mean and covariance of u come from a Monte Carlo ensemble, or from linearisation."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fem_pickle.base.arrays import Floats, Ints
from fem_pickle.fields.ckle import Expansion
from fem_pickle.inversion.descent.linearisation import Linearisation
from fem_pickle.inversion.estimators.members import member_states, require
from fem_pickle.inversion.estimators.pickle import single_precision
from fem_pickle.inversion.estimators.pickle.single_precision import Float32Solver
from fem_pickle.inversion.prior.conditioned import ConditionedPrior
from fem_pickle.inversion.problem import InverseProblem, RunContext
from fem_pickle.models.interface import HasFloat32, HasResidual
from fem_pickle.numerics.blas import add_outer_products
from fem_pickle.numerics.cores import thread_map, threads
from fem_pickle.numerics.partition import Partition
from fem_pickle.numerics.random_streams import STREAM_BLOCK, member_normals
from fem_pickle.numerics.ranks import blocks, split
from fem_pickle.numerics.simd import LANES

# The members behind each update of a dense covariance. Smaller batches would stay in cache, but
# threads would more often sleep on the interpreter lock, and a virtual core is slow to wake.
_PER_UPDATE = 256
# The members between two checkpoints of a dense covariance.
_PER_ROUND = 20_480
# The most checkpoints within an ensemble of snapshots.
_MOST_PIECES = 16
_ROUND_OFF = 1e-9


@dataclass(frozen=True)
class Moments:
    """This holds the mean and the covariance of the chosen states.

    Exactly one of `covariance` and `factor` is given.
    """

    mean: Floats  # (states, entries)
    covariance: Floats | None = None  # its lower triangle, in Fortran order, on every rank
    factor: Floats | None = None  # F of shape (columns, states, own entries), with covariance FᵀF
    round_off: float = 0.0  # as a share of the largest variance, if it is above double precision's


class Ensemble:
    """An ensemble solves the model for draws latent = mean + ξ @ modes, with ξ ~ N(0, I).

    Every method is collective.
    """

    def __init__(
        self,
        problem: InverseProblem,
        context: RunContext,
        prior: ConditionedPrior,
        expansion: Expansion,
        states: Ints,
    ) -> None:
        self.problem, self.context, self.prior = problem, context, prior
        self.expansion, self.states = expansion, states
        self.model = require(problem.model, HasResidual, "pickle")
        self.mean, self.link = prior.gaussian.mean, prior.link.continuation()[-1]

    def dense(self, count: int, allow_float32: bool = False) -> Moments:
        """Return the sample mean and the dense sample covariance of `count` members.

        Each rank sums the outer products of its own members, and no member is kept. With
        `allow_float32` it uses single precision, if the first members show that this will do.
        """
        problem, context, comm = self.problem, self.context, self.problem.comm
        modes = problem.partition.gather(self.expansion.modes)
        # Departures from a typical u keep their digits when they are squared.
        sums = context.store.load("ensemble-sums") or {
            "done": 0,
            "typical": problem.simulate(self.link(self.mean)).states[self.states].ravel(),
        }
        typical = sums["typical"]

        def accumulate(members: slice) -> tuple[Floats, Floats]:
            if float32:
                batches = blocks(members.stop - members.start, unit)
                return float32.sums(self._normals, _shifted(batches, members.start))
            # Fresh memory for each batch would add a third to the time of its solves.
            latents = np.empty((_PER_UPDATE, len(self.mean)))
            solved = np.empty((_PER_UPDATE, len(self.states), problem.states.shape[1]))
            total, products = np.zeros(len(typical)), np.zeros((len(typical),) * 2, order="F")
            for batch in _shifted(blocks(members.stop - members.start, _PER_UPDATE), members.start):
                normals = self._normals(batch)
                fields = np.matmul(normals, modes, out=latents[: len(normals)])
                fields += self.mean
                u = self.model.ensemble(self.link(fields), self.states, solved[: len(fields)])
                departures = u.reshape(len(u), -1)
                departures -= typical
                total += departures.sum(axis=0)
                add_outer_products(products, departures)
            return total, products

        float32 = self._float32_solver(count, modes, typical) if allow_float32 else None
        unit = single_precision.BATCH if float32 else STREAM_BLOCK
        while (done := sums["done"]) < count:
            mine = split(min(_PER_ROUND, count - done), comm.size, unit)[comm.rank]
            shares = _shifted(split(mine.stop - mine.start, threads(), unit), mine.start)
            (total, products), *others = thread_map(accumulate, _shifted(shares, done))
            for other_total, other_products in others:
                total += other_total
                products += other_products
            total, products = problem.partition.sum(total), problem.partition.sum(products.T).T
            if done:
                total, products = total + sums["total"], products + sums["products"]
            sums = sums | {
                "done": min(count, done + _PER_ROUND),
                "total": total,
                "products": products,
            }
            problem.count_solves((sums["done"] - done) * len(self.states))
            context.journal.advance(sums["done"], count)
            context.store.save("ensemble-sums", sums)
        shift = sums["total"] / count
        covariance = np.multiply(sums["products"], 1 / (count - 1), order="F")
        add_outer_products(covariance, shift[None], -count / (count - 1))
        return Moments(
            (typical + shift).reshape(len(self.states), -1),
            covariance,
            round_off=_ROUND_OFF * bool(float32),
        )

    def snapshots(self, count: int) -> Floats:
        """Return the members' states, of shape (members, states, own entries)."""
        context, partition = self.context, self.problem.states.partition
        local = np.empty((count, len(self.states), len(partition.cells)))
        own_mean = self.problem.partition.own(self.mean)
        pieces, missing = blocks(count, 64 * -(-count // (64 * _MOST_PIECES))), list[slice]()
        for piece in pieces:
            if saved := context.store.load(f"ensemble-{piece.start}", partition):
                local[piece] = saved["local"]
            elif missing and missing[-1].stop == piece.start and _is_thin(missing[-1], partition):
                missing[-1] = slice(missing[-1].start, piece.stop)
            else:
                missing.append(piece)
        for piece in missing:
            # Where they fit, the members' fields wait in the place that their states will take.
            room = local[piece, 0] if local.shape[2] == len(own_mean) else None
            latent = np.matmul(self._normals(piece), self.expansion.modes, out=room)
            latent += own_mean
            for chunk in partition.chunks(len(latent), LANES):
                local[piece][chunk] = self.solve(latent[chunk])
                context.journal.advance(piece.start + chunk.stop, count)
            for part in pieces:
                if piece.start <= part.start < piece.stop:
                    context.store.save(f"ensemble-{part.start}", {"local": local[part]}, partition)
        context.store.release("ensemble-")
        self.model.release_memory()
        return local

    def solve(self, latent: Floats) -> Floats:
        """Return the states, (members, states, own entries), for a local stack of fields."""
        return member_states(self.problem, self.model, self.link, latent, self.states)

    def respond(self, departures: Floats) -> Floats:
        """Return `solve` to first order, for a local stack of departures from the mean."""
        point = Linearisation(self.problem, self.link, self.mean)
        typical = self.problem.states.partition.own(point.states[self.states])
        return typical + point.responses(departures, self.states)

    def first_order(self) -> Moments:
        """Return the moments of u linearised about the mean field, at one solve for each mode."""
        point = Linearisation(self.problem, self.prior.link.continuation()[0], self.mean)
        responses = point.responses(self.expansion.modes, self.states)
        return Moments(point.states[self.states], factor=responses)

    def _float32_solver(self, count: int, modes: Floats, typical: Floats) -> Float32Solver | None:
        """Return a solver in single precision, if it is accurate enough on every rank."""
        model, normals = self.model, self._normals(slice(0, single_precision.PILOTS))
        if not (isinstance(model, HasFloat32) and model.solves_float32 and self.link.is_linear):
            return None
        exact = model.ensemble(self.mean + normals @ modes, self.states)
        pilots = normals, exact.reshape(len(exact), -1) - typical
        found = Float32Solver.tried(
            model, self.states, (self.mean, modes), typical.reshape(exact.shape[1:]), pilots, count
        )
        return found if self.problem.comm.allreduce(found is None) == 0 else None

    def _normals(self, members: slice) -> Floats:
        return member_normals(self.context.seed, "ensemble", members, len(self.expansion))


def of_snapshots(gather: Callable[[Floats], Floats], snapshots: Floats) -> Moments:
    """Return the sample moments of local snapshots, which are overwritten by the factor."""
    mean = snapshots.mean(axis=0)
    snapshots -= mean
    snapshots /= np.sqrt(len(snapshots) - 1)
    return Moments(gather(mean), factor=snapshots)


def shrink(
    partition: Partition, sample: Moments, target: Moments, weights: Floats
) -> tuple[Moments, float]:
    """Return Ledoit and Wolf's blend of a sample covariance and a target, and the target's share.

    The target here is the first-order covariance. A diagonal one would fill u's modes with noise
    that no solution of the PDE has.
    """
    if sample.factor is None or target.factor is None:
        raise TypeError("Shrinkage blends factors.")
    members = len(sample.factor)
    both = np.concatenate([sample.factor, target.factor])
    weighted = (both * partition.own(weights)).reshape(len(both), -1)
    squares = partition.sum(weighted @ weighted.T) ** 2
    own, cross = squares[:members, :members], squares[:members, members:]
    distance = own.sum() - 2 * cross.sum() + squares[members:, members:].sum()
    sampling_error = np.trace(own) - own.sum() / members
    share = float(np.clip(sampling_error / max(distance, 1e-300), 0.01, 1))
    both[:members] *= np.sqrt(1 - share)
    both[members:] *= np.sqrt(share)
    return Moments(sample.mean, factor=both), share


def _is_thin(members: slice, partition: Partition) -> bool:
    """Return whether so few members would leave ranks idle.

    Such pieces are solved together but stored apart, since checkpoints cannot depend on the ranks.
    """
    return members.stop - members.start < LANES * partition.comm.size


def _shifted(ranges: list[slice], by: int) -> list[slice]:
    return [slice(each.start + by, each.stop + by) for each in ranges]
