"""Growing the rich space: which way of enrichment is used for each stage, and on which space."""

import numpy as np
from tqdm import tqdm

from ..base.arrays import Array, Sparse, join
from .enrichment import Enrichment
from .journal import DistributedJournal, Journal
from .regions import Partition, as_one_region, split
from .snapshots import FullOrderSolves
from .space import ReducedSpace
from .training_set import TrainingSet

# The share of the target by which the rich space may differ from the full-order solutions.
_RICH_SHARE = 0.1
# At a frequency the corrections overstate the error, and the error in time is smaller still.
_RICH_SHARE_OF_COMPLEX_CORRECTIONS = 1.0
# The number of random vectors that sketch a residual. The sketch only ranks points.
_PROBES = 12
# The probes are random, so multigrid need not find them accurately.
_PROBE_RTOL = 1e-4


class RichSpaceBuilder:
    """Grows a space that is far more accurate than the target, with more modes than it needs.

    A new builder starts from the rounds that the journal holds. Calls are collective.

    Args:
        touching: Row i has an entry for each region in which free dof i lies.
        solves: The full-order solver.
        journal: Gives the rounds of earlier runs, and keeps those of this one.
        bar: Counts the snapshots.
    """

    def __init__(
        self, touching: Sparse, solves: FullOrderSolves, journal: Journal, bar: tqdm
    ) -> None:
        self._solves = solves
        self._bar = bar
        self._probes = _error_probes(solves)

        partition = split(solves.system, touching)
        self._by_region = self._empty_space(partition)
        # The space that full-order solves enrich. Corrections are many, so they are gathered in
        # one region, and the solutions of that space are split by region afterwards.
        self._primary = self._by_region
        if solves.plan.corrections and partition.ports:
            self._primary = self._empty_space(as_one_region(solves.system))

        self._journal = DistributedJournal(journal, solves.system.rows)
        for earlier in self._journal.rounds():
            self._primary.enrich(earlier.fields, earlier.negligible)

    def grow(self, stages: list[TrainingSet], target: float) -> ReducedSpace:
        """Enrich the space until it passes in each stage, and return it, split by region.

        A later call with a tighter ``target`` goes on with the same space.
        """
        for number, training_set in enumerate(stages):
            self._solves.turn_to(training_set)
            self._grow_primary(target, is_first_stage=number == 0)

        if self._primary is not self._by_region:
            for training_set in stages:
                self._solves.turn_to(training_set)
                self._split_by_region(target)
        return self._by_region

    def _grow_primary(self, target: float, is_first_stage: bool) -> None:
        """Enrich for the present stage: by corrections where those pay, or else by snapshots."""
        corrections_passed = False
        if self._solves.plan.corrections:
            is_complex = self._solves.training_set.is_complex
            share = _RICH_SHARE_OF_COMPLEX_CORRECTIONS if is_complex else _RICH_SHARE
            corrections_passed = self._primary_enrichment(target, share).by_corrections()

        if not corrections_passed:
            self._primary_enrichment(target, _RICH_SHARE).by_snapshots()
        elif is_first_stage:
            # Corrections only estimate the error, so it is measured once.
            self._primary_enrichment(target, _RICH_SHARE).confirm_by_snapshots()

    def _primary_enrichment(self, target: float, share: float) -> Enrichment:
        goal = share * target
        return Enrichment(self._primary, self._solves, target, goal, self._bar, self._journal)

    def _split_by_region(self, target: float) -> None:
        """Enrich the space by regions from the primary one. That is cheap, so it has no journal."""
        goal = _RICH_SHARE * target
        enrichment = Enrichment(self._by_region, self._solves, target, goal, self._bar)
        enrichment.by_solutions_of(self._primary)

    def _empty_space(self, partition: Partition) -> ReducedSpace:
        solves = self._solves
        interior_dofs = np.sort(join(region.interior_dofs for region in partition.regions))
        return ReducedSpace(
            solves.system,
            partition,
            solves.definite,
            self._probes,
            solves.centre_theta,
            solves.interior_solver(interior_dofs),
        )


def _error_probes(solves: FullOrderSolves) -> Array:
    """Vectors whose products with a residual are random samples of the error that it causes.

    For Gaussian z the probe ``p = A^-T z`` gives ``p . r = z . A^-1 r``, whose variance is the
    squared norm of the error. A is taken at the centre of the box. The shape is
    ``(probes, own dofs)``. Collective.
    """
    rows = solves.system.rows
    rng = np.random.default_rng(4 + rows.comm.rank)
    noise = rng.standard_normal((_PROBES, len(rows.own)))
    return solves.solve_at_centre(noise, _PROBE_RTOL, transpose=True)
