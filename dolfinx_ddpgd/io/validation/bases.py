"""The checks of what training computes: the modes of PGD, and reduced bases."""

from ...base.arrays import Array, join
from ...pgd.block.basis import BlockBasis, CompactBasis
from ...pgd.block.galerkin import Galerkin
from ...pgd.block.modes import BlockModes
from ...pgd.collocated.modes import CollocatedModes
from ...reduced.basis import ReducedBasis, RegionModes
from ...reduced.system import ReducedSystem
from .requirements import (
    FieldMismatch,
    require,
    require_distinct_indices,
    require_indices,
    require_rising,
    require_shape,
    require_terms,
)

# Block PGD.


def check_galerkin(galerkin: Galerkin) -> None:
    """The matrices of a Galerkin system are square, and as large as its loads."""
    require_shape(galerkin.loads, "loads", (None, None))
    size = len(galerkin)
    require_shape(galerkin.matrices, "matrices", (None, size, size))


def check_block_basis(basis: BlockBasis) -> None:
    """A basis has an amplitude for each mode, and works with no more modes than it has."""
    require_shape(basis.modes, "modes", (None, None, None))
    require_shape(basis.amplitudes, "amplitudes", (len(basis.modes),))
    require(0 <= basis.working <= len(basis.galerkin), "working")


def check_compact_basis(basis: CompactBasis) -> None:
    """The weights of a compact basis combine its vectors, for each mode and interface dof."""
    free_count, interface_count = basis.centre.system.shape
    mode_count = len(basis.galerkin)
    require_shape(basis.vectors, "vectors", (None, free_count))
    require_shape(basis.weights, "weights", (mode_count, interface_count, len(basis.vectors)))
    require_shape(basis.amplitudes, "amplitudes", (mode_count + 1,))
    require(0 <= basis.working <= mode_count, "working")


def check_block_modes(modes: BlockModes) -> None:
    """Both bases of a part lie on its dofs, and their systems have its terms."""
    dofs = modes.dofs
    free_count = len(dofs.free)
    term_count = len(modes.operator)
    require(modes.operator.arity == modes.load.arity == len(dofs.parameters), "operator")
    require(modes.tol > 0, "operator")

    # The interface's basis has one fixed mode first, and the operator's terms make its loads.
    interface = modes.interface
    if isinstance(interface, BlockBasis):
        shape = (1 + len(interface.galerkin), len(dofs.interface), free_count)
        require_shape(interface.modes, "interface", shape)
    else:
        require(interface.centre.system.dofs is dofs, "interface")
    require(len(interface.galerkin.matrices) == term_count, "interface")
    require(len(interface.galerkin.loads) == term_count, "interface")

    data = modes.data
    require_shape(data.modes, "data", (len(data.galerkin), 1, free_count))
    require(len(data.galerkin.matrices) == term_count, "data")
    require(len(data.galerkin.loads) == len(modes.load), "data")


# The paper's PGD.


def check_collocated_modes(modes: CollocatedModes) -> None:
    """Each mode has a spatial factor, and a table of values for each parameter."""
    dofs = modes.dofs
    require_shape(modes.space, "space", (None, len(dofs.free)))
    mode_count = len(modes.space)
    require_indices(modes.columns, "columns", len(dofs.interface), (mode_count, None), least=-1)
    require(len(modes.grids) == len(modes.tables) == len(dofs.parameters), "grids")
    require(modes.tol > 0, "grids")
    columns_of_mode = 1 if modes.active is None else len(modes.active_tables)
    require(modes.columns.shape[1] == columns_of_mode > 0, "columns")

    for grid, table in zip(modes.grids, modes.tables, strict=True):
        _check_table(grid, table, mode_count)
    for table in modes.active_tables:
        _check_table(modes.active, table, mode_count)
    require_shape(modes.null_space, "motions", (None, dofs.size))


def _check_table(grid: Array | None, table: Array, mode_count: int) -> None:
    """A table has a value for each point of its parameter's grid and each mode."""
    if grid is None:
        raise FieldMismatch("grids")
    require_rising(grid, "grids")
    require_shape(table, "tables", (len(grid), mode_count))


# A reduced basis.


def check_region_modes(region: RegionModes) -> None:
    """A region has a mode on its dofs for each of its reduced unknowns."""
    require_shape(region.modes, "modes", (len(region.unknowns), len(region.dofs)))


def check_reduced_system(system: ReducedSystem) -> None:
    """The entries of a reduced matrix lie inside it; in its lower triangle, if it is definite."""
    require_indices(system.rows, "rows", system.size)
    entry_count = len(system.rows)
    require_indices(system.columns, "columns", system.size, (entry_count,))
    if system.definite:
        require((system.rows >= system.columns).all(), "rows")
    require_terms(system.operator, "operator", system.load.coefficients.arity, entry_count)


def check_reduced_basis(basis: ReducedBasis) -> None:
    """The regions of a basis hold each free dof once, and its systems are of one size."""
    size = basis.with_spares.size
    free_count = len(basis.dofs.free)
    arity = len(basis.dofs.parameters)
    require(basis.with_spares.load.coefficients.arity == arity, "with_spares")
    require_shape(basis.working, "working", (size,), kind="b")

    for region in basis.regions:
        require_distinct_indices(region.unknowns, "regions", size)
        require_indices(region.dofs, "regions", free_count)
    dofs_of_regions = join(region.dofs for region in basis.regions)
    require_distinct_indices(dofs_of_regions, "regions", free_count)
    require(len(dofs_of_regions) == free_count, "regions")
    require(not len(basis.dofs.interface), "regions")

    if basis.mass is not None:
        require_terms(basis.mass.system.load, "mass", arity, size)
        require_terms(basis.mass.uniform, "uniform", arity, size)
