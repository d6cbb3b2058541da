"""What ``print(model)`` says."""

import demo_thermal_block
from cases import (
    with_ports,
)
from dolfinx import fem
from form_cases import plate
from ufl import dx, grad, inner

import dolfinx_ddpgd as ddpgd
from dolfinx_ddpgd import Parameter, decompose


def test_the_summary_is_honest():
    text = str(ddpgd.decompose(**with_ports(demo_thermal_block.problem(48, 3))).train(tol=1e-4))
    assert "9 regions that meet at ports; substructuring with reduced ports" in text
    assert "MB of modes" in text and "Expected gain" in text and "Training took" in text


def test_the_summary_lists_what_is_frozen():
    u, v, _, k, bcs = plate()
    source = fem.Function(v.ufl_function_space(), name="source")
    source.x.array[:], c = 1, fem.Constant(v.ufl_function_space().mesh, 7.5)
    a = (k * inner(grad(u), grad(v)) + c * u * v) * dx
    text = decompose(a, source * v * dx, bcs=bcs, parameters={Parameter("k", 1, 2): k}).summary()
    assert "(2)\n  Constant 7.5\n" in text and 'Function "source" in P1' in text
