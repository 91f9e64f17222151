"""Work that several threads share gives the answer that one thread gives."""

import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytensor.tensor as pt
import pytest
from pytensor.graph.replace import vectorize_graph

import bayesme as bm
from bayesme.base.graphs.evaluation import NumpyFunction
from bayesme.inference.samplers.walk import Walkers
from bayesme.studies.repeats import build as model_of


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


@pytest.mark.thorough
def test_walkers_in_halves_draw_the_same_on_one_thread_as_on_two(monkeypatch):
    model, walk, legs, found = model_of(bm.simulate_matched_labs(seed=1)), Walkers._walk_in_halves, [], []
    monkeypatch.setattr(Walkers, "_walk_in_halves", lambda *given: legs.append(1) or walk(*given))
    for threads in ("1", "2"):
        monkeypatch.setenv("OMP_NUM_THREADS", threads)
        found.append(model.fit(seed=1).summary()[["estimate", "lower", "upper"]])
    assert legs
    np.testing.assert_allclose(*found, rtol=1e-6, atol=1e-9)
