"""The full-order equations of one run, and their projection on a basis that grows."""

import numpy as np
import scipy.sparse

from ..base.arrays import Array, Sparse
from ..linalg.basis import OrthonormalBasis
from ..linalg.scaling import penalty_weights
from ..problem.factorisation import Factorisation, SingularError
from ..problem.system import Dofs, SeparatedSystem, on_one_pattern
from ..separated.coefficients import Coefficients
from ..separated.factors import Factor
from ..separated.parameters import Parameter
from ..separated.separated import Separated
from .assembly import Assembled
from .dynamics import Dynamics
from .evolution import Unstable

# The basis has room for so many vectors at first. Most runs need some dozens.
_FIRST_CAPACITY = 64
# What the basis leaves of a vector is round-off below this share of the vector's largest entry.
_ROUND_OFF = 1e-13
# Picking columns of the basis copies them, so no more than so many are picked at a time.
_COLUMNS_AT_A_TIME = 20_000


class RunEquations:
    """``d/dt (M x - y @ inertia) + A x = y @ loads``, for one operator and all unknowns x.

    The loads' coefficients y are those of the right-hand side, then those of the boundary values.

    Args:
        assembled: The model's equations.
        values: The parameter values that fix M and A.
        time_scales: The shortest and the longest time of the run.
        previous: The factorisation of an earlier run. If the pattern is the same, it is taken
            over for its symbolic analysis, which costs as much as a factorisation.

    Attributes:
        mass: M.
        stiffness: A.
        loads: Shape ``(R, unknowns)``.
        inertia: Shape ``(R, unknowns)``.
        factorisation: The solver of ``A + shift M``.
    """

    def __init__(
        self,
        assembled: Assembled,
        values: Array,
        time_scales: tuple[float, float],
        previous: Factorisation | None,
    ) -> None:
        self.assembled = assembled
        self.time_scales = time_scales
        # These two have a row for each unknown, and a column for every dof.
        mass_rows, stiffness_rows = assembled.matrices(values)
        self._mass_rows = mass_rows
        self.mass = Sparse(mass_rows @ assembled.lift)
        self.stiffness = Sparse(stiffness_rows @ assembled.lift)

        # A term g of the boundary values adds -A g to the loads, and -M g to the inertia.
        boundary = assembled.boundary.vectors.T
        load = assembled.load.vectors
        no_inertia = Sparse(load.shape)
        self.loads = Sparse(scipy.sparse.vstack([load, -(stiffness_rows @ boundary).T]))
        self.inertia = Sparse(scipy.sparse.vstack([no_inertia, -(mass_rows @ boundary).T]))

        system = _shifted_system(self.mass, self.stiffness, time_scales)
        if previous is not None and previous.take_over(system):
            self.factorisation = previous
        else:
            self.factorisation = Factorisation(system)

    def stored_heat(self, field: Array) -> Array:
        """``M u`` in the unknowns' rows, for a field u on all dofs."""
        return self._mass_rows @ field

    def boundary_values(self, y: Array) -> Array:
        """The boundary values on all dofs, for the loads' coefficients or each row of them."""
        return y[..., len(self.assembled.load) :] @ self.assembled.boundary.vectors

    def steady_field(self, y: Array) -> Array:
        """All dofs of the steady state for the loads' coefficients y."""
        rhs = y @ self.loads
        (unknowns,) = self.solve(0.0, rhs[None])
        return self.assembled.lift @ unknowns + self.boundary_values(y)

    def solve(self, shift: float, rhs: Array) -> Array:
        """``(A + shift M)^-1`` times each row of ``rhs``."""
        if not rhs.size:
            return rhs
        try:
            # Only A alone can be singular in a stable problem, so only it is checked closely.
            self.factorisation.update(np.array([shift, 1.0]), check=shift == 0)
        except SingularError:
            raise Unstable from None
        return self.factorisation.solve_many(rhs)


def _shifted_system(
    mass: Sparse, stiffness: Sparse, time_scales: tuple[float, float]
) -> SeparatedSystem:
    """``shift M + A`` as a system with the one parameter ``shift``, and with no load."""
    pattern, entries = on_one_pattern([mass, stiffness])
    size = pattern.shape[0]
    shortest, longest = time_scales
    shift = Parameter("shift", 0.5 / longest, 2 / shortest, scale="log")
    zero = Separated.sum(1, size, [])
    dofs = Dofs(
        name="the problem in time",
        parameters=(shift,),
        free=np.arange(size),
        interface=np.zeros(0, np.int64),
        dirichlet=zero,
        separation_error=0.0,
        roughest="",
    )
    shift_and_one = Coefficients.of(1, [(Factor(0),), ()], np.eye(2))
    terms = Separated(shift_and_one, Sparse(entries))
    return SeparatedSystem(dofs, pattern.indptr, pattern.indices, terms, zero)


class GrowingProjection:
    """An orthonormal basis V that grows, with ``V^T W M V`` and ``V^T W A V`` kept up to date.

    W holds the weights of the rows, which are 1 outside the overlaps of parts.

    Attributes:
        equations: The equations that are projected.
        basis: V, a vector in each row.
    """

    def __init__(self, equations: RunEquations) -> None:
        self.equations = equations
        self._row_weights = equations.assembled.weights
        # The mass keeps the diagonal positive where A has none, and adds as little as it can.
        _, longest = equations.time_scales
        diagonal = equations.stiffness.diagonal() + equations.mass.diagonal() / longest
        weights = penalty_weights(diagonal)
        self.basis = OrthonormalBasis(len(diagonal), weights, capacity=_FIRST_CAPACITY)
        self._mass = np.zeros((0, 0))
        self._stiffness = np.zeros((0, 0))

    def extend(self, vectors: Array) -> Array:
        """Add to the basis what is new in some vectors, and return the added basis vectors."""
        sizes = np.maximum(self.basis.peaks(vectors), 1e-300)
        added = self.basis.extend(vectors / sizes[:, None], _ROUND_OFF)

        # A projected matrix gains columns V^T W X v and rows v^T W X V. Reading the basis is
        # the main cost, so one product gives those of both matrices.
        mass = self.equations.mass
        stiffness = self.equations.stiffness
        weighted = self._row_weights * added
        images = np.vstack(
            [
                self._row_weights * (mass @ added.T).T,
                self._row_weights * (stiffness @ added.T).T,
                weighted @ mass,
                weighted @ stiffness,
            ]
        )
        products = images @ self.basis.vectors.T
        mass_columns, stiffness_columns, mass_rows, stiffness_rows = np.split(products, 4)
        self._mass = _bordered(self._mass, mass_rows, mass_columns.T)
        self._stiffness = _bordered(self._stiffness, stiffness_rows, stiffness_columns.T)
        return added

    def stored_heat(self, field: Array) -> Array:
        """The small system's stored heat ``w = V^T W M u``, for a field u on all dofs."""
        return self.basis.vectors @ (self._row_weights * self.equations.stored_heat(field))

    def dynamics(self, initial_field: Array, real: bool = False) -> Dynamics:
        """The small system on the present basis, for a run that starts from this field."""
        equations = self.equations
        assembled = equations.assembled
        return Dynamics(
            mass=self._mass,
            stiffness=self._stiffness,
            loads=self._projected(equations.loads),
            inertia=self._projected(equations.inertia),
            boundary_terms=len(assembled.boundary),
            span=KrylovSpan(self.basis.vectors, assembled.lift, assembled.boundary, initial_field),
            time_scales=equations.time_scales,
            real=real,
        )

    def _projected(self, rhs: Sparse) -> Array:
        """``V^T W b`` for each row b of sparse right-hand sides."""
        read = np.unique(rhs.indices)
        weighted_basis = self.basis.vectors[:, read] * self._row_weights[read]
        return rhs[:, read] @ weighted_basis.T


def _bordered(matrix: Array, last_rows: Array, last_columns: Array) -> Array:
    """A square matrix with further rows and columns. Both include the new corner."""
    old_size = len(matrix)
    size = len(last_columns)
    larger = np.empty((size, size))
    larger[:old_size, :old_size] = matrix
    larger[:, old_size:] = last_columns
    larger[old_size:] = last_rows
    return larger


class KrylovSpan:
    """The ``Span`` of a run: the Krylov vectors, the boundary values' terms, the initial field.

    Args:
        vectors: The Krylov vectors, shape ``(size, unknowns)``.
        lift: Takes the unknowns to all dofs.
        boundary: The boundary values, on all dofs.
        initial_field: The field from which the run starts, on all dofs.
    """

    def __init__(
        self, vectors: Array, lift: Sparse, boundary: Separated, initial_field: Array
    ) -> None:
        self._vectors = vectors
        self._lift = lift
        self._boundary = boundary
        self._initial_field = initial_field

    def field(self, coordinates: Array) -> Array:
        """The values of all dofs of one combination."""
        size = len(self._vectors)
        unknowns = coordinates[:size] @ self._vectors
        boundary_values = coordinates[size:-1] @ self._boundary.vectors
        return self._lift @ unknowns + boundary_values + coordinates[-1] * self._initial_field

    def block(self, dofs: Array) -> tuple[Array, Array]:
        """The numbers of all vectors of the span, and their values at some dofs, as rows."""
        lift = self._lift[dofs]
        read = np.unique(lift.indices)
        of_vectors = (lift[:, read] @ self._vectors[:, read].T).T
        of_boundary = self._boundary.by_entry[:, dofs].toarray()
        values = np.vstack([of_vectors, of_boundary, self._initial_field[dofs]])
        return np.arange(len(values)), values

    def project(self, functionals: Sparse) -> Array:
        """Functionals of the dofs as functionals of the coordinates, a row for each."""
        of_unknowns = Sparse(functionals @ self._lift)
        read = np.unique(of_unknowns.indices)
        of_vectors = np.zeros((functionals.shape[0], len(self._vectors)))
        for columns in np.array_split(read, 1 + len(read) // _COLUMNS_AT_A_TIME):
            of_vectors += of_unknowns[:, columns] @ self._vectors[:, columns].T
        of_boundary = (functionals @ self._boundary.vectors.T).toarray()
        return np.column_stack([of_vectors, of_boundary, functionals @ self._initial_field])
