"""The tables of the source papers' settings: the posterior beside its rivals, and ours beside the printed."""

import numpy as np

from evidence.cells import markdown, number, percent
from evidence.judge import GAPS, LIMIT, beside_printed, coverage_gap, error_gap, summaries, with_naive
from evidence.settings import SETTINGS

DESIGNS = {
    "parveen": "Regression",
    "liu": "Pools",
    "cheng2020": "Labs, categories",
    "cheng2021": "Labs, matched",
    "stoklosa": "Capture",
}


def figures(group):
    table, rows, last = beside_printed(summaries(group), group), [], None
    for own in table.itertuples():
        places = 0 if own.parameter == "N" else 3
        label = own.setting + f", `{own.parameter}`" * (table[table.setting == own.setting].parameter.nunique() > 1)

        def beside(ours, printed, gap=0.0):
            return ours + f" / {printed}" * bool(printed) + " †" * bool(gap > LIMIT)

        bias = f"{number(own.bias, places)} ± {number(own.bias_mcse, places)}"
        trouble = [f"{count} {word}" for word in ("failed", "warned") if (count := getattr(own, word))]
        rows.append(
            [
                label * (label != last),
                f"**{own.method}**" if own.method == "bayes" else own.method,
                beside(bias, number(own.printed_bias, places), own.bias_gap),
                beside(number(own.sd, places), number(own.printed_sd, places), own.sd_gap),
                beside(number(own.mean_se, places), number(own.printed_mean_se, places), own.mean_se_gap)
                + " ‡" * bool(abs(error_gap(own)) > LIMIT),
                beside(percent(own.coverage), percent(own.printed_coverage), own.coverage_gap),
                number(own.rmse, places),
                f"{own.repeats}" + f" ({', '.join(trouble)})" * bool(trouble),
            ]
        )
        last = label
    return markdown(["Setting", "Method", "Bias", "SD", "Mean SE", "Coverage, %", "RMSE", "Fits"], rows)


def _posteriors(group, *, specified_only=False):
    """The posterior's rows for the parameter of interest, with its best rival's beside them."""
    own = [(s.name, s.parameters[0]) for s in SETTINGS if s.group == group and (s.specified or not specified_only)]
    table = summaries(group).set_index(["setting", "parameter", "method"])
    ours = table.loc[[(*key, "bayes") for key in own]].reset_index()
    rivals = table.loc[[(*key, rival) for key, rival in zip(own, ours.rival, strict=True)]]
    return ours.join(rivals.reset_index(drop=True).add_prefix("their_"))


def _pooled_coverage(own, prefix=""):
    fits = own[f"{prefix}repeats"] - own[f"{prefix}failed"]
    coverage = np.average(own[f"{prefix}coverage"], weights=fits)
    return f"{100 * coverage:.1f} ± {100 * np.sqrt(max(coverage * (1 - coverage), 0.95 * 0.05) / fits.sum()):.1f}"


def targets():
    rows = []
    for group, design in DESIGNS.items():
        own = _posteriors(group, specified_only=True)
        shares = 100 * own.bias / own.truth
        rows.append(
            [
                design,
                f"{len(own)}, with {(own.repeats - own.failed).sum():,} fits",
                f"{number(shares.min(), 0)} to {number(shares.max(), 0)}",
                _pooled_coverage(own),
                _pooled_coverage(own, "their_"),
                (coverage_gap(own).abs() > LIMIT).sum(),
                f"{own.ratio.min():.2f} to {own.ratio.max():.2f}",
                f"{(own.ratio + 2 * own.ratio_mcse < 1).sum()} and {(own.ratio - 2 * own.ratio_mcse > 1).sum()}",
            ]
        )
    headings = ["Design", "Settings", "Bias, %", "Coverage, %", "The rival's", "Settings off 95%", "RMSE ratio"]
    return markdown([*headings, "Clear wins and losses"], rows)


def beside_rival(*, losses):
    rows = []
    for group, design in DESIGNS.items():
        for own in _posteriors(group).itertuples():
            if losses and not own.ratio - 2 * own.ratio_mcse > 1:
                continue
            places, found = 0 if own.parameter == "N" else 3, own._asdict()
            cells = [
                " / ".join(
                    f"{number(scale * found[key], digits)} ± {number(scale * found[f'{key}_mcse'], digits)}"
                    for key in (name, f"their_{name}")
                )
                for name, scale, digits in (("bias", 1, places), ("coverage", 100, 0), ("rmse", 1, places))
            ]
            rows.append(
                [f"{design}: {own.setting}", f"`{own.rival}`", *cells, f"{own.ratio:.2f} ± {own.ratio_mcse:.2f}"]
            )
    return (
        markdown(["Setting", "Rival", "Bias", "Coverage, %", "RMSE", "RMSE ratio"], rows) if rows else "There are none."
    )


def agreement():
    rows = []
    for group, design in DESIGNS.items():
        table = beside_printed(summaries(group), group)
        naive, corrected = table[table.method == "naive"], table[~table.method.isin(["naive", "bayes"])]
        stand_in = beside_printed(with_naive(summaries(group)), group)
        cells = [*(corrected[name].to_numpy() for name in GAPS), naive[GAPS].to_numpy(), stand_in[GAPS].to_numpy()]
        counts = [f"{(own <= LIMIT).sum()} of {np.isfinite(own).sum()}" * bool(np.isfinite(own).any()) for own in cells]
        rows.append([design, *counts])
    headings = ["Design", "Biases", "SDs", "Mean SEs", "Coverages", "The naive estimator's figures"]
    return markdown([*headings, "With the naive fit standing in"], rows)


def standard_errors():
    rows = []
    for group, design in DESIGNS.items():
        for method, own in summaries(group).query("method != 'naive'").groupby("method", sort=False):
            ratios, gaps = own.mean_se / own.sd, error_gap(own)
            spread = f"{ratios.median():.2f} ({ratios.min():.2f} to {ratios.max():.2f})"
            rows.append([design, f"`{method}`", len(own), spread, (gaps < -LIMIT).sum(), (gaps > LIMIT).sum()])
    return markdown(["Design", "Method", "Figures", "Mean SE over SD: median (range)", "Too small", "Too large"], rows)


def sigma():
    own, rows = summaries("liu").query("parameter == 'sigma'"), []
    for method, part in own.groupby("method", sort=False):
        shares = 100 * part.bias / part.truth
        rows.append(
            [
                f"`{method}`",
                len(part),
                f"{number(shares.min(), 0)} to {number(shares.max(), 0)}",
                _pooled_coverage(part),
            ]
        )
    return markdown(["Method", "Settings", "Bias of `sigma`, %", "Coverage, %"], rows)
