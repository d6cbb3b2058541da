"""Block PGD's enrichment: where to add the next mode, and when there are enough."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ...base.arrays import Array, largest
from ...base.errors import ConvergenceError
from ...base.parallel import Comm, collective_errors, concatenated, summed
from ...problem.checks import require_memory
from ...problem.factorisation import Factorisation
from .basis import BlockBasis
from .galerkin import Galerkin

# With the spare modes a part is at least this much more accurate, so they can estimate its error.
_SPARE = 5
_ROUND_OFF = 2e-13
_MOST_MODES = 600
_SKETCH = 32
REMEDY = "cut it into more parts, with fewer interface dofs and parameters in each"


class NotWorthwhile(Exception):
    """More modes are needed than the caller allowed."""


class _Check(NamedTuple):
    """The exact responses at a point to a few telling interface values, and their scale."""

    point: Array
    exact: Array
    scale: float


class Greedy:
    """Greedy enrichment for ``A(mu) X = sum_r beta_r(mu) F_r``; X has one row a right-hand side.

    Subclasses say what F is, and against what the error counts.
    """

    offset = 0  # 1 if mode 0 is a fixed first guess

    def __init__(self, factorisation: Factorisation, comm: Comm, bar: Any, count: int) -> None:
        self.factorisation, self.comm, self.bar = factorisation, comm, bar
        self.system = system = factorisation.system
        self.box, self.theta = system.trial_box, system.operator.coefficients
        self.beta, self.varied = self.theta, self.theta.used
        self.count, self.size = count, system.shape[0]
        self.mine = slice(*(count * r // comm.size for r in (comm.rank, comm.rank + 1)))
        self.rng = np.random.default_rng(1)
        self.modes = np.empty((12, self.mine.stop - self.mine.start, self.size))
        self.found = 0
        self.missed: dict[int, float] = {}  # the worst error seen with so many modes
        self.visited: set[bytes] = set()
        self.matrices = np.zeros((len(self.theta), 0, 0))
        self.loads = np.zeros((0, 0))
        # Residuals are measured through a few random functionals, which unlike a Gram matrix
        # keeps all sixteen digits. Rows are scaled so that soft materials count too.
        scale = np.abs(self.theta(self.box.centre)[0] @ system.diagonals)
        self.left = self.rng.standard_normal((self.size, _SKETCH // 2))
        scale = np.where(scale > 0, scale, scale.max(initial=1.0))
        self.left /= scale[:, None]
        # Modes are orthonormal with these weights, so that no contrast reaches the Galerkin system.
        self.weights = scale / scale.min(initial=np.inf)
        self.right = self.rng.standard_normal((2, count))[:, self.mine]
        self.sketches = np.zeros((len(self.theta), 0, _SKETCH))
        self.load_sketches = np.zeros((0, _SKETCH))
        self.probes = np.ones((1, count))

    def rhs(self, point: Array, probes: Array | None = None) -> Array:
        """This rank's right-hand sides, or ``probes`` times them."""
        raise NotImplementedError

    def project_loads(self, mode: Array, products: Array) -> Array:
        """``<mode, F_r>``, given the inner products of the mode with ``A_q`` times each mode."""
        raise NotImplementedError

    def scale(self, point: Array, exact: Array) -> float:
        """The size against which an error at ``point`` counts."""
        raise NotImplementedError

    def residual_scale(self, points: Array) -> Array:
        """The same for residuals, up to a constant, at many points."""
        raise NotImplementedError

    @property
    def galerkin(self) -> Galerkin:
        return Galerkin(self.matrices[:, self.offset :, self.offset :].copy(), self.loads)

    def phi(self, galerkin: Galerkin, points: Array) -> Array:
        phi = galerkin.solve(self.theta(points), self.beta(points))
        return np.hstack([np.ones((len(points), self.offset)), phi])

    def enrich(self, tol: float, most: int | None) -> BlockBasis:
        """Add modes until fresh samples pass, then choose how many of them a solve needs."""
        rounds: list[tuple[Array, list[_Check]]] = []
        history: list[float] = []
        fresh, passed = self.box.corners(self.rng, 16, self.varied), False
        fresh = np.vstack([fresh, self.box.at_landmarks(self.rng, 32, self.varied)])
        while True:
            # The error is measured before the mode is added, so the last mode is a spare one.
            while not history or not (history[-1] <= tol / 2 or self.stalled(history)):
                for point in self.worst_points():
                    history.append(self.add_mode(point))
                    self.require_progress(history, tol, most)
            if not passed:
                fresh = np.vstack([fresh, self.box.trials(self.rng, 4 * min(len(self.varied), 6))])
                checks = [self.check(p) for p in fresh if p.tobytes() not in self.visited]
                rounds.append((self.probes, checks))
                fresh = fresh[:0]
            points, errors = self.errors(rounds)
            working = full = self.found - self.offset
            left = errors(full)
            worst = left.max(initial=0.0)
            passed, working_error = worst <= tol / 2, worst
            while working:
                error = max(
                    errors(working - 1).max(initial=0.0), self.missed[working - 1 + self.offset]
                )
                if error > tol / 2:
                    break
                working, working_error = working - 1, error
            enough = passed and worst <= max(working_error / _SPARE, _ROUND_OFF)
            if enough or self.stalled(history):
                break
            history.append(self.add_mode(points[left.argmax()]))
            self.require_progress(history, tol, most)
        worst = max(worst, min(history[-3:]) if self.stalled(history) else 0.0, np.finfo(float).eps)
        if not worst <= tol:
            raise self.failure(worst, tol, "round-off allows no better; raise tol")
        # With several parameters the checks leave gaps, in which the spare modes must gain too.
        for _ in range(working // 2 if len(self.varied) > 1 and not self.stalled(history) else 0):
            if self.add_mode(self.worst_points()[0]) <= max(working_error / _SPARE, _ROUND_OFF):
                break
        return self.basis(working)

    def basis(self, working: int) -> BlockBasis:
        galerkin = self.galerkin
        points = np.vstack(
            [self.box.corners(self.rng, 16, self.varied), self.box.sample(self.rng, 32)]
        )
        points = np.vstack([points, self.box.at_landmarks(self.rng, 64, self.varied)])
        amplitudes = np.abs(self.phi(galerkin, points)).max(axis=0)
        modes = self.modes[: self.found]
        if self.comm.size > 1:
            modes = np.empty((self.found, self.count, self.size))
            for m in range(self.found):
                modes[m] = concatenated(self.comm, self.modes[m])
        return BlockBasis(modes, galerkin, working, amplitudes)

    def worst_points(self) -> Array:
        """Where the residual is largest among fresh candidates; several, once modes are many."""
        count = 48 * min(len(self.varied) + 1, 6)
        points = np.vstack(
            [self.box.corners(self.rng, 32, self.varied), self.box.trials(self.rng, count)]
        )
        theta, beta = self.theta(points), self.beta(points)
        applied = np.einsum("nq,qns->ns", theta, self.phi(self.galerkin, points) @ self.sketches)
        residual = np.linalg.norm(beta @ self.load_sketches - applied, axis=1)
        relative = np.nan_to_num(residual / (self.residual_scale(points) + 1e-300), nan=np.inf)
        return self.comm.bcast(points[np.argsort(-relative)[: 1 + self.found // 48]])

    def solve(self, point: Array, probes: Array | None = None) -> Array:
        with collective_errors(self.comm):
            rhs = self.rhs(point, probes)
            if len(rhs):
                self.factorisation.update(self.theta(point[None])[0], point)
                rhs = self.factorisation.solve_many(rhs)
        return rhs

    def add_mode(self, point: Array) -> float:
        """Add the exact solution at ``point``, and return the error that there was."""
        mode = self.solve(point)
        scale = self.scale(point, mode)
        self.visited.add(point.tobytes())
        known = self.modes[: self.found].reshape(self.found, mode.size)
        flat = mode.reshape(-1)
        flat -= np.nan_to_num(self.phi(self.galerkin, point[None])[0]) @ known
        # The worst error for interface values of at most 1, and the values that cause it.
        by_dof = summed(self.comm, np.abs(mode).sum(axis=0))
        worst = concatenated(self.comm, np.sign(mode[:, by_dof.argmax()]))
        self.probes = np.vstack([self.probes[:1], worst, self.probes[1:2]])[: self.count]
        error = float(by_dof.max() / scale) if scale else 0.0
        self.missed[self.found] = max(error, self.missed.get(self.found, 0.0))
        if error > _ROUND_OFF / 10:

            def products(others: Array) -> Array:
                return summed(self.comm, others @ (mode * self.weights).ravel())

            varying, length = known[self.offset :], np.sqrt(products(flat))
            for _ in range(2):
                flat -= products(varying) @ varying
                before, length = length, np.sqrt(products(flat))
                if length > before / 100:
                    break
            if length > 1e-6 * before:
                flat /= length
                self.append(mode)
        return error

    def append(self, mode: Array) -> None:
        """Store a mode, and extend the projected system and the residual's sketch."""
        m, system = self.found, self.system
        if m == len(self.modes):
            with collective_errors(self.comm):
                require_memory(3.0 * self.modes.nbytes, f'"{system.dofs.name}"', REMEDY)
            self.modes = np.concatenate([self.modes, np.empty_like(self.modes[: m // 2])])
        self.modes[m] = mode
        self.found += 1
        known = self.modes[: m + 1].reshape(m + 1, mode.size)
        by_dof = np.ascontiguousarray(mode.T)
        columns, rows = [], []
        for term in system.interior_terms:
            columns.append(known @ (term @ by_dof).T.ravel())
            rows.append(columns[-1] if system.symmetric else known @ (term.T @ by_dof).T.ravel())
        mixed = (self.right @ mode).T
        sketch = [((term @ mixed).T @ self.left).ravel() for term in system.interior_terms]
        products = summed(self.comm, [columns, rows])
        grown = np.empty((len(columns), m + 1, m + 1))
        grown[:, :m, :m], (grown[:, :, m], grown[:, m, :]) = self.matrices, products
        self.matrices = grown
        self.sketches = np.concatenate([self.sketches, summed(self.comm, sketch)[:, None]], axis=1)
        if m >= self.offset:
            self.loads = np.column_stack([self.loads, self.project_loads(mode, products[1])])
        self.bar.update()

    def check(self, point: Array) -> _Check:
        exact = summed(self.comm, self.solve(point, self.probes[:, self.mine]))
        return _Check(point, exact, self.scale(point, exact))

    def errors(
        self, rounds: list[tuple[Array, list[_Check]]]
    ) -> tuple[Array, Callable[[int], Array]]:
        """The points of all checks, and their errors as a function of the modes that are used."""
        modes, galerkin = self.modes[: self.found], self.galerkin
        probed = [summed(self.comm, probes[:, self.mine] @ modes) for probes, _ in rounds]
        checks = [(c, p) for p, (_, some) in zip(probed, rounds, strict=True) for c in some]
        points = np.array([c.point for c, _ in checks]).reshape(len(checks), len(self.box.names))

        def errors(count: int) -> Array:
            found = [
                largest(np.tensordot(phi, modes[: len(phi)], 1) - check.exact)
                / (check.scale or np.inf)
                for phi, (check, modes) in zip(
                    self.phi(galerkin.leading(count), points), checks, strict=True
                )
            ]
            return self.comm.bcast(np.nan_to_num(found, nan=np.inf))

        return points, errors

    def require_progress(self, history: list[float], tol: float, most: int | None) -> None:
        if most is not None and len(history) >= 12:
            # Give up early if the rate so far, which only slows, would not get there in time.
            gained = np.log(max(history[:4]) / max(*history[-4:], tol))
            if gained / len(history) * most < np.log(max(history[:4]) / tol):
                raise NotWorthwhile
        if len(history) > _MOST_MODES * (1 if self.offset else 3):
            raise self.failure(history[-1], tol, "raise tol, narrow the ranges, or " + REMEDY)

    def failure(self, error: float, tol: float, remedy: str) -> ConvergenceError:
        return ConvergenceError(
            f'training "{self.system.dofs.name}" did not converge: {self.found} modes leave an '
            f"error of {error:.1e}, above the local tolerance {tol:.1e}; {remedy}"
        )

    def stalled(self, history: list[float]) -> bool:
        """Whether the error has stopped falling: briefly near round-off, or for long anywhere."""
        window = max(4, len(history) // 4)
        recent, earlier = history[-window:], history[-2 * window : -window]
        if len(history) > 100 + 2 * max(len(self.theta), len(self.beta)) and (
            np.median(recent) > 0.9 * np.median(earlier)
        ):
            return True
        return len(earlier) == window and max(earlier) / 2 <= max(recent) < 1e-8
