"""Fill the tables of docs/evidence.md from the committed summaries, and draw the ranks."""

import re

import numpy as np
import pandas as pd

import bayesme as bm
from evidence.awkward.verdicts import EXCUSES, TOLERANCE
from evidence.judge import HERE, LIMIT, beside_printed, coverage_gap, summaries
from evidence.settings import SETTINGS

PAGE = HERE.parent / "docs" / "evidence.md"
DESIGNS = {
    "parveen": "Regression",
    "liu": "Pools",
    "cheng2020": "Labs, categories",
    "cheng2021": "Labs, matched",
    "stoklosa": "Capture",
}


def _table(headings, rows):
    return "\n".join(f"| {' | '.join(map(str, cells))} |" for cells in [headings, ["---"] * len(headings), *rows])


def _number(value, places):
    return "" if pd.isna(value) else f"{round(value, places) + 0.0:.{places}f}".replace("-", "\u2212")


def _percent(share):
    return _number(100 * share, 0)


def _figures(group):
    table, rows, last = beside_printed(summaries(group), group), [], None
    for own in table.itertuples():
        places = 0 if own.parameter == "N" else 3
        label = own.setting + f", `{own.parameter}`" * (table[table.setting == own.setting].parameter.nunique() > 1)

        def beside(ours, printed, gap=0.0):
            return ours + f" / {printed}" * bool(printed) + " †" * bool(gap > LIMIT)

        bias = f"{_number(own.bias, places)} ± {_number(own.bias_mcse, places)}"
        trouble = [f"{count} {word}" for word in ("failed", "warned") if (count := getattr(own, word))]
        rows.append(
            [
                label * (label != last),
                f"**{own.method}**" if own.method == "bayes" else own.method,
                beside(bias, _number(own.printed_bias, places), own.bias_gap),
                beside(_number(own.sd, places), _number(own.printed_sd, places)),
                beside(_percent(own.coverage), _percent(own.printed_coverage), own.coverage_gap),
                _number(own.rmse, places),
                "" if pd.isna(own.ratio) else f"{own.ratio:.2f} ± {own.ratio_mcse:.2f}",
                f"{own.repeats}" + f" ({', '.join(trouble)})" * bool(trouble),
            ]
        )
        last = label
    return _table(["Setting", "Method", "Bias", "SD", "Coverage, %", "RMSE", "RMSE ratio", "Fits"], rows)


def _bias_and_coverage(own, method):
    if method not in own.index:
        return ""
    row = own.loc[method]
    places = 0 if row.parameter == "N" else 3
    return f"{_number(row.bias, places)} ± {_number(row.bias_mcse, places)}; {_percent(row.coverage)}%"


def _by_setting(group):
    return [(name, own.set_index("method")) for name, own in summaries(group).groupby("setting", sort=False)]


def _shapes():
    rows = []
    for name, own in _by_setting("shapes"):
        ours = own.loc["bayes"]
        rival = "none covers" if pd.isna(ours.ratio) else f"{ours.ratio:.2f} ± {ours.ratio_mcse:.2f}, `{ours.rival}`"
        cost = f"{ours.rmse / own.rmse['normal']:.2f}" if "normal" in own.index else ""
        fits = f"{ours.repeats}" + f" ({ours.warned} warned)" * bool(ours.warned)
        rows.append([name, _bias_and_coverage(own, "bayes"), _bias_and_coverage(own, "normal"), cost, rival, fits])
    headings = [
        "Setting",
        "Default",
        '`latent="normal"`',
        "RMSE over the normal's",
        "RMSE over the best rival's",
        "Fits",
    ]
    return _table(headings, rows)


def _ordinary():
    rows = [
        [
            name,
            *(_bias_and_coverage(own, method) for method in own.index),
            f"{own.misfits['switched off']} of {own.repeats.max()}",
        ]
        for name, own in _by_setting("ordinary")
    ]
    return _table(["Setting", "Default", '`"mle"`', '`"mle"`, switched off', "Of those, warned"], rows)


def _by_method(group, methods):
    rows = [
        [
            name,
            *(_bias_and_coverage(own, method) for method in methods),
            f"{own.repeats['bayes'] - own.failed['bayes']} ({own.warned['bayes']} warned)",
        ]
        for name, own in _by_setting(group)
    ]
    return _table(
        ["Setting", *(name if name == "unweighted" else f'`"{name}"`' for name in methods), "Bayesian fits"], rows
    )


def _alarms():
    own = pd.concat([summaries("alarms"), summaries("ordinary").query("method == 'bayes'")])
    rows = [[row.setting, f"{row.misfits} of {row.repeats}"] for row in own.itertuples()]
    return _table(["Setting", "Warned of misfit"], [*rows, ["All", f"{own.misfits.sum()} of {own.repeats.sum():,}"]])


def _targets():
    rows = []
    for group, design in DESIGNS.items():
        judged = [(own.name, own.parameters[0], "bayes") for own in SETTINGS if own.group == group and own.specified]
        own = summaries(group).set_index(["setting", "parameter", "method"]).loc[judged]
        fits = own.repeats - own.failed
        coverage = np.average(own.coverage, weights=fits)
        rows.append(
            [
                design,
                f"{len(own)}, with {fits.sum():,} fits",
                f"{100 * coverage:.1f} ± {100 * np.sqrt(0.95 * 0.05 / fits.sum()):.1f}",
                (coverage_gap(own).abs() > LIMIT).sum(),
                f"{own.ratio.min():.2f} to {own.ratio.max():.2f}",
                f"{(own.ratio + 2 * own.ratio_mcse < 1).sum()} and {(own.ratio - 2 * own.ratio_mcse > 1).sum()}",
            ]
        )
    headings = ["Design", "Settings", "Coverage, %", "Settings off 95%", "RMSE ratio", "Clear wins and losses"]
    return _table(headings, rows)


def _agreement():
    table = pd.concat(beside_printed(summaries(group), group) for group in DESIGNS)
    gaps = table[["bias_gap", "coverage_gap"]].to_numpy()
    naive = np.isfinite(gaps[table.method == "naive"]).sum()
    return (
        f"Of {np.isfinite(gaps).sum()} printed biases and coverages, {(gaps <= LIMIT).sum()} agree with ours within "
        f"three Monte Carlo errors.\nAll are of frequentist estimators, {naive} of them of the naive one, so they say "
        "nothing of the posterior."
    )


def _awkward():
    own = summaries("awkward").astype({"crash": object}).fillna({"crash": ""})
    excused = own.warnings.str.contains("|".join(EXCUSES))
    counts = (own.crash != "", own.seconds > 60, (own.gap > TOLERANCE) & ~excused, excused, own.warnings != "")
    seconds = f"{own.seconds.median():.0f}, {own.seconds.max():.0f}"
    rows = [[f"{own.seed.min()} to {own.seed.max()}", len(own), seconds, *map(sum, counts)]]
    headings = ["Seeds", "Studies", "Seconds on one core: median, most", "Crashed", "Over a minute", "Off, unwarned"]
    return _table([*headings, "Warned of the draws", "Any warning"], rows)


def _ranks():
    study, rows = bm.studies.Study(summaries("ranks")), []
    for name, own in study.groupby("setting", sort=False):
        cells = []
        for method in ("bayes", "wrong"):
            fits = own[own.method == method]
            verdict, failed = fits.calibration(), fits.repeat[fits.failure != ""].nunique()
            count = f"{fits.repeat.nunique()}" + f" ({failed} failed)" * bool(failed)
            cells.append(f"{'passes' if verdict.ok else 'fails'}: {verdict.table.p.min():.2g}, of {count}")
        rows.append([name, len(verdict.table), *cells])
    return _table(["Design", "Parameters", "Right model: least p, of so many fits", "Wrong model"], rows)


def page():
    """Each marked place is filled anew; the prose around them stays."""
    parts = {"targets": _targets, "agreement": _agreement, "ranks": _ranks, "awkward": _awkward}
    parts |= {"shapes": _shapes, "ordinary": _ordinary, "alarms": _alarms}
    parts["groups"] = lambda: _by_method("groups", ["bayes", "mle", "naive"])
    parts["survival"] = lambda: _by_method("survival", ["bayes", "mle", "calibration", "simex", "naive"])
    parts["kinds"] = lambda: _by_method("kinds", ["bayes", "mle", "naive"])
    parts["exposures"] = lambda: _by_method("exposures", ["bayes", "mle", "calibration", "naive"])
    parts["surveys"] = lambda: _by_method("surveys", ["bayes", "mle", "calibration", "naive", "unweighted"])

    def filled(found):
        content = parts[found[1]]() if found[1] in parts else _figures(found[1])
        return f"<!-- {found[1]} -->\n\n{content}\n\n<!-- end -->"

    return re.sub(r"<!-- (\w+) -->.*?<!-- end -->", filled, PAGE.read_text(encoding="utf-8"), flags=re.DOTALL)


def write():
    PAGE.write_text(page(), encoding="utf-8")
    ranks = bm.studies.Study(summaries("ranks"))
    for method, name in (("bayes", "ranks"), ("wrong", "ranks-wrong")):
        own = ranks[ranks.method == method]
        if method == "wrong":
            own = own.merge(
                own.calibration().table.p.groupby("setting").idxmin().str[1].rename("parameter").reset_index()
            )
        own.calibration().plot().savefig(PAGE.parent / "images" / f"{name}.png", dpi=90)
