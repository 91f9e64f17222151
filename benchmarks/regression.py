"""python -m benchmarks.regression [first_answer] [undercount] [simex] [scaling]"""

import numpy as np
import pandas as pd
from scipy.special import expit

import bayesme as bm
from benchmarks import harness
from benchmarks.harness import isolated, timed

ERROR_SD = np.sqrt(0.0063)
EXACT = ["chol_exam3", "age", "smoker"]


def like_framingham(rows):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(
        {
            "chol_exam3": rng.normal(228, 42, rows),
            "age": rng.normal(46, 8.6, rows),
            "smoker": rng.binomial(1, 0.77, rows),
        }
    )
    true = rng.normal(4.09 + 0.006 * data.age, 0.19)
    data["chd"] = rng.binomial(1, expit(-16.2 + 2 * true + data[EXACT] @ [0.0078, 0.054, 0.6]))
    return data.assign(sbp=rng.normal(true, ERROR_SD))


def framingham():
    if not (harness.DATA / "framingham.csv").exists():
        return like_framingham(1615)
    data = pd.read_csv(harness.DATA / "framingham.csv")
    return data.assign(sbp=np.log(data.filter(like="sbp_").mean(axis=1) - 50))


def heart_model(data):
    errors = {"sbp": bm.Classical(sd=ERROR_SD)}
    return bm.ErrorRegression(f"chd ~ sbp + {' + '.join(EXACT)}", data, errors=errors, family="bernoulli")


def our_heart(rows=None):
    data = framingham() if rows is None else like_framingham(rows)
    return harness.ours(lambda: heart_model(data))


def explicit_heart():
    from models.classical import PARAMETERS, build, standardise

    data = framingham()
    columns = data.chd, standardise(data.sbp), standardise(data[EXACT]), ERROR_SD / data.sbp.std()
    return harness.explicit(lambda: build(*columns), PARAMETERS)


def our_undercount():
    data = bm.simulate_regression(5, n=1000, seed=1)
    return harness.ours(lambda: bm.ErrorRegression(data=data, **data.attrs["model"]))


def explicit_undercount():
    from models.undercount import PARAMETERS, build

    data = bm.simulate_regression(5, n=1000, seed=1)
    # A default run takes over ten minutes. A short one can only flatter it, as it has less time to show slow mixing.
    return harness.explicit(
        lambda: build(data.y, data.u, data.v, 1.5), PARAMETERS, chains=2, cores=2, tune=300, draws=300
    )


def both_simex():
    import statsmodels.api as sm

    data, rng = framingham(), np.random.default_rng(1)
    y, design = data.chd.to_numpy(), sm.add_constant(data[["sbp", *EXACT]].to_numpy())

    def loop():
        for added in np.repeat(np.arange(1, 17) / 8, 200):
            design[:, 1] = rng.normal(data.sbp.to_numpy(), np.sqrt(added) * ERROR_SD)
            sm.GLM(y, design, family=sm.families.Binomial()).fit().cov_params()

    return {"ours": timed(lambda: heart_model(data).fit("simex", seed=1))[0], "loop": timed(loop)[0]}


def first_answer():
    harness.report_first_answer("Framingham", isolated(our_heart, cold=True), isolated(explicit_heart, cold=True), 8)


def undercount():
    harness.report_throughput("Poisson undercount", isolated(our_undercount), isolated(explicit_undercount), 100)


def simex():
    seconds = isolated(both_simex)
    detail = f"{seconds['ours']:.2f} s against {seconds['loop']:.1f} s"
    harness.report("SIMEX, times as fast as a loop over statsmodels", seconds["loop"] / seconds["ours"], 20, detail)


def scaling():
    harness.report_scaling("Logistic regression", our_heart, 100_000)


if __name__ == "__main__":
    harness.main(first_answer, undercount, simex, scaling)
