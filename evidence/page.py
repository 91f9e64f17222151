"""Fill the tables of the evidence pages from the committed summaries, and draw the ranks."""

import re

import pandas as pd

import bayesme as bm
from evidence.awkward.verdicts import EXCUSES, TOLERANCE
from evidence.cells import markdown, number, percent
from evidence.judge import HERE, summaries
from evidence.papers import agreement, beside_rival, figures, sigma, standard_errors, targets
from evidence.simex_spread import EXTRAPOLANTS

DOCS = HERE.parent / "docs"
PAGES = [DOCS / f"{name}.md" for name in ("evidence", "evidence-checks", "evidence-papers")]


def _bias_and_coverage(own, method):
    if method not in own.index:
        return ""
    row = own.loc[method]
    places = 0 if row.parameter == "N" else 3
    return f"{number(row.bias, places)} ± {number(row.bias_mcse, places)}; {percent(row.coverage)}%"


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
    return markdown(headings, rows)


def _ordinary():
    rows = [
        [
            name,
            *(_bias_and_coverage(own, method) for method in own.index),
            f"{own.misfits['switched off']} of {own.repeats.max()}",
        ]
        for name, own in _by_setting("ordinary")
    ]
    return markdown(["Setting", "Default", '`"mle"`', '`"mle"`, switched off', "Of those, warned"], rows)


def _by_method(group, methods):
    rows = [
        [
            name,
            *(_bias_and_coverage(own, method) for method in methods),
            f"{own.repeats['bayes'] - own.failed['bayes']} ({own.warned['bayes']} warned)",
        ]
        for name, own in _by_setting(group)
    ]
    headings = [name if name in ("unweighted", "prospective") else f'`"{name}"`' for name in methods]
    return markdown(["Setting", *headings, "Bayesian fits"], rows)


def _more_studies():
    rows = []
    for name, fits in _by_setting("more_studies"):
        method = fits.index[0]
        cells = [_bias_and_coverage(fits, each) for each in (method, "naive")]
        rows.append(
            [
                name,
                f'`"{method}"`',
                *cells,
                f"{fits.repeats[method] - fits.failed[method]} ({fits.warned[method]} warned)",
            ]
        )
    return markdown(["Setting", "Method", "Its fits", '`"naive"`', "Data sets"], rows)


def _tertiles():
    methods = ["bayes", "flat", "naive"]
    rows = [
        [name, *(f"{_bias_and_coverage(fits, method)}; {fits.rmse[method]:.3f}" for method in methods)]
        for name, fits in _by_setting("tertiles")
    ]
    return markdown(["True effect", '`"bayes"`', '`"bayes"`, flat within categories', '`"naive"`'], rows)


def _simex():
    methods = [*EXTRAPOLANTS, "jackknife"]
    rows = [
        [name, *(f"{fits.mean_se[method] / fits.sd[method]:.2f}" for method in methods)]
        for name, fits in _by_setting("simex")
    ]
    return markdown(["Setting", *(f'`"{kind}"`' for kind in EXTRAPOLANTS), 'Quadratic, `se="jackknife"`'], rows)


def _alarms():
    own = pd.concat([summaries("alarms"), summaries("ordinary").query("method == 'bayes'")])
    rows = [[row.setting, f"{row.misfits} of {row.repeats}"] for row in own.itertuples()]
    return markdown(["Setting", "Warned of misfit"], [*rows, ["All", f"{own.misfits.sum()} of {own.repeats.sum():,}"]])


def _awkward():
    own = summaries("awkward").astype({"crash": object}).fillna({"crash": ""})
    excused = own.warnings.str.contains("|".join(EXCUSES))
    counts = (own.crash != "", own.seconds > 60, (own.gap > TOLERANCE) & ~excused, excused, own.warnings != "")
    seconds = f"{own.seconds.median():.0f}, {own.seconds.max():.0f}"
    rows = [[len(own), seconds, *map(sum, counts)]]
    headings = ["Studies", "Seconds on one core: median, most", "Crashed", "Over a minute", "Off, unwarned"]
    return markdown([*headings, "Warned of the draws", "Any warning"], rows)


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
    return markdown(["Design", "Parameters", "Right model: least p, of so many fits", "Wrong model"], rows)


def filled_in(page):
    """Each marked place is filled anew; the prose around them stays."""
    parts = {"targets": targets, "agreement": agreement, "ranks": _ranks, "awkward": _awkward}
    parts |= {"shapes": _shapes, "ordinary": _ordinary, "alarms": _alarms, "simex": _simex}
    parts |= {"standard_errors": standard_errors, "sigma": sigma}
    parts |= {"losses": lambda: beside_rival(losses=True), "settings": lambda: beside_rival(losses=False)}
    parts["large_effect"] = lambda: _by_method("large_effect", ["bayes", "mle", "exact", "approximate", "naive"])
    parts["groups"] = lambda: _by_method("groups", ["bayes", "mle", "naive"])
    parts["survival"] = lambda: _by_method("survival", ["bayes", "mle", "calibration", "simex", "naive"])
    parts["real_errors"] = lambda: _by_method("real_errors", ["bayes", "naive"])
    parts["more_studies"] = _more_studies
    parts["tertiles"] = _tertiles
    parts["kinds"] = lambda: _by_method("kinds", ["bayes", "mle", "naive"])
    parts["exposures"] = lambda: _by_method("exposures", ["bayes", "prospective", "calibration", "naive"])
    parts["surveys"] = lambda: _by_method("surveys", ["bayes", "mle", "calibration", "naive", "unweighted"])

    def filled(found):
        content = parts[found[1]]() if found[1] in parts else figures(found[1])
        return f"<!-- {found[1]} -->\n\n{content}\n\n<!-- end -->"

    return re.sub(r"<!-- (\w+) -->.*?<!-- end -->", filled, page.read_text(encoding="utf-8"), flags=re.DOTALL)


def write():
    for page in PAGES:
        page.write_text(filled_in(page), encoding="utf-8")
    ranks = bm.studies.Study(summaries("ranks"))
    for method, name in (("bayes", "ranks"), ("wrong", "ranks-wrong")):
        own = ranks[ranks.method == method]
        if method == "wrong":
            own = own.merge(
                own.calibration().table.p.groupby("setting").idxmin().str[1].rename("parameter").reset_index()
            )
        own.calibration().plot().savefig(DOCS / "images" / f"{name}.png", dpi=90)
