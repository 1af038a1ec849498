"""Measured flows and heads that disagree with the model, or come in another unit."""

from dataclasses import replace

import numpy as np
import pytest
from finer import RECHARGE, fine_site, problem_of
from helpers import box

import fem_pickle as fp


def inverted(problem=None, **changes):
    return fp.invert(problem or problem_of(), replace(fine_site().data, **changes), fp.CkleMap())


def test_a_flow_that_all_else_disagrees_with_is_flagged():
    flow = fine_site().true_predictions["outflow"]
    summary = inverted(flows=[fp.Flow("right", 10 * flow, abs(flow) / 2)]).summary
    assert "flow of right" in summary["flagged"]


def test_the_unit_of_a_flow_does_not_matter():
    def estimate(shift):
        site, scale = fine_site(), np.exp(shift)
        flow, samples = scale * site.true_predictions["outflow"], site.data.log_k
        problem = problem_of(recharge=scale * RECHARGE)
        found = inverted(
            problem,
            log_k=replace(samples, values=samples.values + shift),
            flows=[fp.Flow("right", flow, abs(flow) / 20)],
        )
        return problem.values(found.log_k) - shift

    np.testing.assert_allclose(estimate(16), estimate(0), atol=1e-3)


def test_a_flow_of_zero_needs_a_std():
    with pytest.raises(fp.InputError, match="a flow of 0 needs a std"):
        inverted(flows=[fp.Flow("left", 0.0)])


def test_heads_in_centimetres_are_blamed_on_their_unit():
    first = inverted(u=fine_site().heads(lambda heads: 100 * heads)).summary["contradictions"][0]
    assert first["preferred"] == pytest.approx(100, rel=0.01)


@pytest.mark.parametrize("width", [{"std": 1e300}, {"factor": 1e300}])
def test_an_absurd_width_is_refused(width):
    with pytest.raises(fp.InputError, match="beyond any use"):
        problem_of(recharge=fp.Uncertain(RECHARGE, **width))


def test_a_conductance_that_is_far_too_low_is_named():
    sides = [fp.Robin("left", 60.0, 0.5), fp.Dirichlet("right", 50.0)]
    problem = fp.Diffusion(box(14, 14), sides, [fp.Recharge(20.0)])
    found = fine_site().case(problem=problem).run().summary["contradictions"]
    assert found[0]["name"] == "boundary.0.robin.conductance"
    assert found[0]["preferred"] > 10
