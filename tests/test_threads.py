"""A graph that several threads run at once gives each its own answer."""

import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytensor.tensor as pt
import pytest
from pytensor.graph.replace import vectorize_graph

from bayesme.base.graphs.evaluation import NumpyFunction


@pytest.mark.parametrize(
    ("build", "expect"),
    [
        (lambda x: pt.concatenate([x, np.ones(1)]), lambda x: np.column_stack([x, np.ones(len(x))])),
        (lambda x: x[0].set(1.0), lambda x: np.column_stack([np.ones(len(x)), x[:, 1:]])),
        (pt.cumsum, lambda x: x.cumsum(axis=1)),
    ],
)
def test_threads_do_not_mix_their_draws(build, expect):
    one, many = pt.dvector(), pt.dmatrix()
    function = NumpyFunction([many], [vectorize_graph(build(one), {one: many})])
    inputs, interval = np.random.default_rng(0).normal(size=(40, 200, 3)), sys.getswitchinterval()
    sys.setswitchinterval(1e-6)
    try:
        with ThreadPoolExecutor(4) as pool:
            found = [result for (result,) in pool.map(function, inputs)]
    finally:
        sys.setswitchinterval(interval)
    np.testing.assert_allclose(found, [expect(x) for x in inputs])
