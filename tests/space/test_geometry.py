"""Elements, boxes and rigid motions, on seeded random inputs."""

import basix
import numpy as np
import pytest

from dolfinx_ddpgd.space.boxes import Boxes, bisected
from dolfinx_ddpgd.space.dof_layout import DofLayout
from dolfinx_ddpgd.space.element import Element


@pytest.mark.parametrize(
    "cell", ["interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"]
)
@pytest.mark.parametrize("degree", [1, 2, 3])
def test_elements_are_those_of_basix(cell, degree):
    theirs = basix.create_element(
        basix.ElementFamily.P, basix.CellType[cell], degree, basix.LagrangeVariant.gll_warped
    )
    ours = Element(cell not in ("quadrilateral", "hexahedron"), degree, theirs.points)
    points = np.random.default_rng(0).random((7, ours.dim)) / ours.dim
    values, *slopes = theirs.tabulate(1, points)[..., 0]
    np.testing.assert_allclose(ours.values(points), values, atol=1e-12)
    np.testing.assert_allclose(ours.slopes(points), np.stack(slopes, axis=1), atol=1e-11)
    assert len(ours.pieces) == degree**ours.dim


def test_boxes_of_all_sizes_meet_as_a_search_of_all_pairs_says(rng):
    low = rng.random((2, 60, 3))
    high = low + 10 ** rng.uniform(-3, 0, (2, 60, 1)) * rng.random((2, 60, 3))
    meet = ((low[1][:, None] <= high[0]) & (low[0] <= high[1][:, None])).all(axis=2)
    found = Boxes(low[0], high[0]).meeting(Boxes(low[1], high[1]))
    assert meet.any()
    np.testing.assert_array_equal(found, np.nonzero(meet))


def test_bisection_shares_the_cost(rng):
    costs = rng.uniform(1, 2, 500)
    shares = np.bincount(bisected(rng.random((500, 2)), costs, 7), costs)
    assert len(shares) == 7 and np.ptp(shares) < 2 * costs.max()


@pytest.mark.parametrize("dim", [2, 3])
def test_rigid_motions_stretch_no_distance(rng, dim):
    points = rng.normal(size=(2, dim))
    rigid_motions = DofLayout(components=dim, dim=dim).rigid_motions
    first, second = rigid_motions(points)
    assert np.linalg.matrix_rank(np.vstack(rigid_motions(rng.random((4, dim))))) == 3 * dim - 3
    np.testing.assert_allclose((points[0] - points[1]) @ (first - second), 0, atol=1e-14)
