import matplotlib
import matplotlib.pyplot as plt
import pytest
from hypothesis import settings

import bayesme as bm

matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=6, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def _docstring_names(doctest_namespace):
    """What the docstring of `Fit` sets up for the other examples."""
    data = bm.simulate_regression(1, n=200, seed=1).rename(columns={"u": "x"})
    model = bm.ErrorRegression("y ~ x", data, errors={"x": bm.Classical(sd=0.3)})
    doctest_namespace.update(bm=bm, model=model, fit=model.fit(seed=1))


@pytest.fixture(autouse=True)
def _docstring_folder(request):
    """The files that docstring examples write go to a folder of their own."""
    if isinstance(request.node, pytest.DoctestItem):
        request.getfixturevalue("monkeypatch").chdir(request.getfixturevalue("tmp_path"))


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")
