"""Small tables with groups, which the tests share."""

import numpy as np
import pandas as pd

import bayesme as bm

NOISY = {"x": bm.Classical(sd=0.5)}


def visits(groups=24, size=6, seed=1):
    """Subjects in sites, seen by raters. x varies by visit; s and the count k by subject."""
    rng, subject = np.random.default_rng(seed), np.repeat(np.arange(groups), size)
    rows, site, rater = len(subject), subject // 4, np.tile(np.arange(size), groups)

    def by(codes, sd=1.0):
        return rng.normal(0, sd, codes.max() + 1)[codes]

    x, s, z, k = by(subject, 0.7) + rng.normal(size=rows), by(subject), rng.normal(size=rows), rng.poisson(5, groups)
    predictor = 0.8 * x + 0.5 * s + 0.3 * z + by(subject, 0.7) + by(site, 0.5) + by(rater, 0.3)
    return pd.DataFrame(
        {
            "subject": subject,
            "site": site,
            "rater": rater,
            "z": z,
            "x": rng.normal(x, 0.5),
            "s": s + by(subject, 0.5),
            "s_each": rng.normal(s, 0.8),
            "k": rng.binomial(k[subject], 0.6),
            "y": rng.normal(predictor),
            "case": (rng.logistic(predictor) > 0).astype(int),
            "n": rng.integers(1, 4, rows),
            "w": rng.uniform(0.5, 3, rows),
            "pool": np.arange(rows) // 2,
        }
    )


def pooled(data, seed=2):
    """The same rows as people, in pools of two."""
    rng = np.random.default_rng(seed)
    own = np.exp(0.3 * data.z + rng.normal(0, 0.5, len(data))[data.subject] + rng.normal(0, 0.4, len(data)))
    return data.assign(marker=own.groupby(data.pool).transform("mean"))
