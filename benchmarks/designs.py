"""What each design's workflow costs, once it has been fitted."""

from benchmarks.examples import EXAMPLES
from benchmarks.harness import figure, isolated, row, timed

AFTERWARDS = ("latent", "loo", "check", "prior_sensitivity")


def workflow(name):
    data = EXAMPLES[name].data()
    seconds, fit = timed(lambda: EXAMPLES[name].model(data).fit(seed=1))
    found = {"seconds": seconds}
    for method in AFTERWARDS:
        # So that neither gets the other's scores for nothing.
        vars(fit).pop("_scores", None)
        found[method] = timed(lambda method=method: getattr(fit, method)(**{"refits": 0} if method == "loo" else {}))[0]
    return found


def afterwards():
    for name in ("heart", "undercount", "pools", "capture", "categories", "matched"):
        mine = isolated(workflow, name)
        costs, longest = ", ".join(f"{mine[own]:.1f}" for own in AFTERWARDS), max(mine[own] for own in AFTERWARDS)
        what = f"{EXAMPLES[name].title}: {', '.join(f'`{method}`' for method in AFTERWARDS)}"
        yield row(what, f"{costs} s", f"the fit, {figure(mine['seconds'])} s", longest / mine["seconds"], at_most=1)
