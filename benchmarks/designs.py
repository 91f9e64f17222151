"""The measurements that are made alike on every design. Each yields rows of the table."""

from importlib.util import find_spec

from benchmarks import harness
from benchmarks.examples import EXAMPLES, GROWING
from benchmarks.harness import figure, isolated, row, timed

AFTERWARDS = ("latent", "loo", "check", "prior_sensitivity")


def our_example(name):
    example = EXAMPLES[name]
    data = example.data()
    found = harness.ours(lambda: example.model(data))
    # A fit of under a second is too short to time once.
    seconds = effective = 0.0
    for seed in range(2, 12):
        taken, fit = timed(lambda seed=seed: example.model(data).fit(seed=seed))
        seconds, effective = seconds + taken, effective + harness.effective_draws(fit.summary(), example.parameter)
        if seconds > 5:
            break
    found["throughput"] = effective / seconds
    for method in AFTERWARDS:
        # So that neither gets the other's scores for nothing.
        vars(fit).pop("_scores", None)
        found[method] = timed(lambda method=method: getattr(fit, method)(**{"refits": 0} if method == "loo" else {}))[0]
    return found


def explicit_example(name, options):
    return EXAMPLES[name].explicit(EXAMPLES[name].data(), **options)


def against_explicit(name):
    example = EXAMPLES[name]
    mine, theirs = isolated(our_example, name, cold=True), isolated(explicit_example, name, {}, cold=True)
    yield harness.sooner(f"{example.title}: first answer", mine["seconds"], theirs["seconds"], "explicit", 10)
    if name in ("heart", "pools", "capture") and find_spec("numpyro"):
        other = isolated(explicit_example, name, {"nuts_sampler": "numpyro"}, cold=True)
        yield harness.sooner("The same", mine["seconds"], other["seconds"], "explicit under NumPyro")
    yield harness.throughput("The same", mine["throughput"], theirs["ess"] / theirs["sampling"], example.throughput)
    costs = ", ".join(f"{mine[method]:.1f}" for method in AFTERWARDS)
    what = f"The same: {', '.join(f'`{method}`' for method in AFTERWARDS)}"
    longest = max(mine[method] for method in AFTERWARDS)
    yield row(what, f"{costs} s", f"the fit, {figure(mine['seconds'])} s", longest / mine["seconds"], at_most=1)


def our_size(name, size):
    model = GROWING[name][2](size)
    return harness.ours(lambda: model)


def with_size(name):
    what, sizes, _ = GROWING[name]
    yield from harness.growth(what, {size: isolated(our_size, name, size) for size in sizes})
