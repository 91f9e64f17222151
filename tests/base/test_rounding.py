import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import integrate, stats

from bayesme.base.graphs.evaluation import NumpyFunction
from bayesme.base.graphs.rounding import log_normal_interval

MIDDLES = np.array([-300, -40, -12.01, -4, -0.3, 0, 1, 3.99, 4.01, 11.99, 59.9, 1000])[:, None]
HALF_WIDTHS = np.array([1e-4, 0.1, 0.5, 1.5, 1.51, 8])[None, :]


@np.vectorize
def by_integration(middle, half_width):
    near, far = abs(middle) - half_width, abs(middle) + half_width
    top = max(near, 0)
    end = min(far, top + 50 / max(top, 1))
    area = integrate.quad(lambda t: np.exp(-t * (top + t / 2)), near - top, end - top, epsabs=0, epsrel=1e-13)[0]
    return np.log(area) + stats.norm.logpdf(top)


def test_the_chance_of_an_interval_is_right_on_both_sides_of_the_rules_limits():
    inputs = [pt.dcol(), pt.drow()]
    (found,) = NumpyFunction(inputs, [log_normal_interval(*inputs)])(MIDDLES, HALF_WIDTHS)
    assert found == pytest.approx(by_integration(MIDDLES, HALF_WIDTHS), rel=1e-12, abs=1e-12)


def test_a_compiled_graph_has_the_same_chance_and_its_slope():
    middle, half_width = pt.dmatrix(), pt.dmatrix()
    chance = log_normal_interval(middle, half_width)
    function = pytensor.function([middle, half_width], [chance, pt.grad(chance.sum(), middle)], mode="FAST_COMPILE")
    found, slope = function(*np.broadcast_arrays(MIDDLES, HALF_WIDTHS))
    assert found == pytest.approx(by_integration(MIDDLES, HALF_WIDTHS), rel=1e-10, abs=1e-10)
    ahead, behind = (by_integration(MIDDLES + step, HALF_WIDTHS) for step in (1e-4, -1e-4))
    assert slope == pytest.approx((ahead - behind) / 2e-4, rel=1e-5, abs=1e-5)
