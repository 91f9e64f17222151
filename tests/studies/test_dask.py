"""A real scheduler and two worker processes, on the loopback address."""

import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import pandas as pd
import pytest

import bayesme as bm

distributed = pytest.importorskip("distributed")
pytestmark = pytest.mark.thorough

REPEATS = 60
STUDY = {"settings": {"scenario": 13, "n": 200}, "methods": {"bayes": {"draws": 100}}, "repeats": REPEATS, "seed": 1}


def wait_for_some_fits(folder, running):
    fits, deadline = folder / "fits.jsonl", time.monotonic() + 300
    while not (fits.exists() and fits.read_text().count("\n") >= 8):
        assert running()
        assert time.monotonic() < deadline
        time.sleep(0.02)
    return lambda: fits.read_text().count("\n")


@pytest.mark.filterwarnings("ignore::ResourceWarning")
def test_stopping_the_driver_or_a_worker_changes_nothing(tmp_path):
    serial = bm.studies.run(bm.simulate_regression, workers=1, **STUDY)
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:

        def run(folder):
            return bm.studies.run(bm.simulate_regression, executor=client, folder=folder, **STUDY)

        code = (
            "import sys, distributed, bayesme as bm; client = distributed.Client(sys.argv[1]);"
            f"bm.studies.run(bm.simulate_regression, executor=client, folder=sys.argv[2], **{STUDY})"
        )
        with subprocess.Popen([sys.executable, "-c", code, cluster.scheduler_address, tmp_path / "a"]) as driver:
            done = wait_for_some_fits(tmp_path / "a", lambda: driver.poll() is None)
            driver.kill()
        assert done() < REPEATS
        pd.testing.assert_frame_equal(run(tmp_path / "a"), serial, check_exact=True)

        with ThreadPoolExecutor(1) as thread:
            study = thread.submit(run, tmp_path / "b")
            done = wait_for_some_fits(tmp_path / "b", lambda: not study.done())
            client.sync(next(iter(cluster.workers.values())).close, timeout=0.5)
            assert done() < REPEATS
            pd.testing.assert_frame_equal(study.result(), serial, check_exact=True)
        assert len(client.nthreads()) == 1
