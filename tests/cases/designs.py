"""A small model of each design, whole or without one unit."""

from functools import cache

import bayesme as bm


def _regression(keep):
    data = bm.simulate_regression(1, n=25, seed=1)
    return bm.ErrorRegression(data=data[keep(data.index)], **data.attrs["model"])


def _pooled(keep):
    data = bm.simulate_pooled(2, pools=20, size=3, seed=1)
    return bm.PooledRegression(data=data[keep(data.pool)], **data.attrs["model"])


def _labs(keep):
    data = bm.simulate_labs(studies=1, people=80, reassays=50, seed=1)
    return bm.LabCalibration(data=data[keep(data.index)], **data.attrs["model"])


def _matched(keep):
    data = bm.simulate_matched_labs(studies=1, sets=50, reassays=45, shift_sd=0, slope_sd=0, seed=1)
    return bm.LabCalibration(data=data[keep(data.set)], **data.attrs["model"])


def _capture(keep):
    study = bm.simulate_captures(size=70, group_effect=None, intercept=-0.3, slope=0.5, seed=1)
    captures = bm.Captures.from_long(study.data[keep(study.data.id)], animal="id", occasion="occasion", occasions=5)
    return bm.CaptureRecapture(captures=captures, **study.attrs["model"])


BUILDERS = {"regression": _regression, "pooled": _pooled, "labs": _labs, "matched": _matched, "capture": _capture}


def model(design, without=None):
    return BUILDERS[design](lambda labels: labels != without)


@cache
def fitted(design):
    return model(design).fit(seed=1)
