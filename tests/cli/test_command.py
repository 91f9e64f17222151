"""From a file to a page that can be mailed, with no code."""

import datetime
import html
import os
import re
import shutil
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import bayesme as bm
from bayesme.base.files import write_csv
from bayesme.cli.commands import app

NASTY = "=<b>$x_$</b>&\x1b[31m"


def run(*arguments):
    return CliRunner().invoke(app, [str(argument) for argument in arguments], catch_exceptions=False)


def test_help_loads_nothing_heavy():
    code = "import sys, bayesme.cli; assert not {'pymc', 'pandas', 'numpy'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
    assert run("--version").stdout.strip() == f"bayesme {bm.__version__}"


@pytest.mark.parametrize(
    "design",
    [
        *(pytest.param(name, marks=pytest.mark.thorough) for name in ("capture", "regression")),
        *(pytest.param(name, marks=pytest.mark.slow) for name in ("pooled", "exposure", "calibration")),
    ],
)
def test_each_example_runs_as_it_stands(tmp_path, design):
    assert run("init", design, tmp_path).exit_code == 0
    done, results = run("fit", tmp_path / "analysis.toml"), tmp_path / "analysis-results"
    assert done.exit_code == 0, done.output
    assert "naive" in done.stdout
    table = pd.read_csv(results / "summary.csv").query("method == 'bayes'")
    np.testing.assert_allclose(table.estimate, bm.load(results / "fit.nc").summary().estimate)
    first = (results / "report.html").read_text()
    (results / "report.html").unlink()
    assert run("report", results / "fit.nc").exit_code == 0
    assert (results / "report.html").read_text() == first


def words_of(page):
    return " ".join(html.unescape(re.sub("<[^>]*>", " ", page.read_text())).split())


@pytest.mark.thorough
def test_the_report_is_made_again_as_it_was_on_one_scale_and_of_just_what_was_run(tmp_path):
    adults = bm.datasets.load("nhanes")[:1500]
    adults.assign(sbp2=adults.sbp2.fillna(-999)).to_csv(tmp_path / "adults.csv", index=False)
    (tmp_path / "a.toml").write_text(
        'design = "regression"\nformula = "stroke ~ sbp + sex"\ndata = "adults.csv"\nfamily = "bernoulli"\nseed = 1\n'
        'missing = "drop"\nmethods = ["mle", "calibration"]\nper = {sbp = 10}\nread = {na_values = {sbp2 = [-999]}}\n'
        'errors = {sbp = {replicates = ["sbp1", "sbp2"]}}'
    )
    assert run("fit", tmp_path / "a.toml").exit_code == 0
    page = tmp_path / "a-results" / "report.html"
    first, text, fit = page.read_text(), words_of(page), bm.load(page.with_name("fit.nc"))
    assert run("report", page.with_name("fit.nc")).exit_code == 0
    assert page.read_text() == first

    for method in ("mle", "calibration"):
        ratio = fit.model.fit(method).ratios({"sbp": 10}).loc["sbp"]
        assert f"{method} {ratio.estimate:.2f} {ratio.lower:.2f} {ratio.upper:.2f} 10 " in text
    assert f"{fit.summary().estimate['sbp']:.3f}" not in text
    assert f"Data: adults.csv. Fitted on {datetime.date.today().year}" in text
    assert re.search(r"stroke [\d,]+ 0 0: .* sbp1 .* mean .* sbp2 .* sex [\d,]+ 0 female: ", text)
    methods = text.partition(" Methods ")[2]
    assert re.search(r"by maximum likelihood.*regression calibration \(Carroll et al. 2006\)", methods)
    assert not re.search("(?i)simex|extrapolation|naive|posterior|prior", methods)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("behaviour = true", "behavior = true", "Did you mean 'behaviour'"),
        ("history =", "histroy =", "Did you mean 'history'"),
        ("sd = 0.5", "sdd = 0.5", "Did you mean 'sd'"),
        ("design =", "desing =", "Is 'desing' meant"),
        ('"bayes", "naive"', '"bayes", "niave"', "Did you mean 'naive'"),
        ("deer_mice.csv", "mice.csv", "Cannot open"),
        ("seed = 1", "seed = one", "not valid TOML"),
        ("sex + age", "sex + I(exit(7))", "may run"),
        ("time = false", "time = false\nby = 3", "by must be the name of a column"),
    ],
)
def test_bad_input_is_one_paragraph_and_exit_code_2(tmp_path, old, new, words):
    run("init", "capture", tmp_path)
    path = tmp_path / "analysis.toml"
    path.write_text(path.read_text().replace(old, new))
    done = run("fit", path)
    assert done.exit_code == 2
    assert words in " ".join(done.stderr.split())
    assert "\n\n" not in done.stderr
    assert run("init", "capture", tmp_path).exit_code == 2
    assert new in path.read_text()


def test_a_doubtful_fit_has_exit_code_3_and_says_so_at_the_top(tmp_path):
    (tmp_path / "few.csv").write_text("ch\n" + "100\n010\n001\n" * 12 + "110\n")
    (tmp_path / "a.toml").write_text(
        'design = "capture"\nformula = "~ 1"\nseed = 1\n[captures]\nlayout = "strings"\ndata = "few.csv"'
    )
    assert run("fit", tmp_path / "a.toml").exit_code == 3
    page = (tmp_path / "a-results" / "report.html").read_text()
    assert page.index("should not be trusted") < page.index("barely identified") < page.index("<h2>Answer")


@pytest.fixture(scope="module")
def nasty():
    data = (
        bm.simulate_regression(1, n=80, seed=1)
        .rename(columns={"u": NASTY})
        .assign(site=["<script>document.title='ran'</script>", "@b"] * 40)
    )
    return bm.ErrorRegression(f"y ~ `{NASTY}` + site", data, errors={NASTY: bm.Classical(sd=0.3)}).fit(
        seed=1, draws=250
    )


@pytest.mark.thorough
def test_names_stay_text(nasty, tmp_path):
    table = bm.compare_estimates({"<i>": nasty})
    for shown in (nasty, nasty.model, nasty.summary(), table, nasty.check()):
        assert "\x1b" not in repr(shown)
        assert not re.search("<script|<i>|<b>[$]", shown._repr_html_())
    for figure in (nasty.plot(), nasty.plot("posterior"), nasty.plot("latent"), table.plot(), nasty.check().plot()):
        figure.canvas.draw()
    assert pd.read_csv(write_csv(tmp_path / "a.csv", pd.DataFrame({"name": [NASTY], "x": [-1.0]}))).iloc[
        0
    ].tolist() == [f"'{NASTY}", -1]


@pytest.mark.thorough
@pytest.mark.skipif(shutil.which("chromium") is None, reason="needs chromium on PATH")
@pytest.mark.filterwarnings("ignore:Glyph")
@pytest.mark.parametrize("width", [375, 1200])
def test_the_report_in_a_browser(nasty, tmp_path, width):
    nasty.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert not re.search(r'(src|href)="(?!data:)|url\(|@import|<script', page)
    # The report allows no script, so a frame around it does the measuring.
    (tmp_path / "frame.html").write_text(
        f'<iframe src="report.html" style="width: {width}px; border: 0" onload="const d = this.contentDocument;'
        "document.body.textContent = ['wide', d.documentElement.scrollWidth,"
        "'pictures', [...d.images].filter(i => i.naturalWidth).length,"
        "...[...d.querySelectorAll('h2')].map(h => h.textContent), d.title].join(' ')\"></iframe>"
    )
    flags = [
        "--headless",
        "--disable-gpu",
        "--no-first-run",
        "--disable-background-networking",
        "--disable-component-update",
        "--disable-sync",
    ]
    flags += [
        "--allow-file-access-from-files",
        f"--user-data-dir={tmp_path / 'profile'}",
        *["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0),
    ]
    text = subprocess.run(
        ["chromium", *flags, "--dump-dom", (tmp_path / "frame.html").as_uri()],
        capture_output=True,
        text=True,
        timeout=120,
        check=True,
    ).stdout
    assert int(re.search(r"wide (\d+)", text)[1]) <= width
    assert re.search(
        "pictures 2 Answer Data Model Priors Beside other methods Diagnostics.*Predictive.*Sensitivity.*Methods "
        "ErrorRegression",
        text,
    )


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("term", "baseline"), [("site", "east"), ("C(site)", "east"), ("C(site, Treatment('west'))", "west")]
)
def test_the_report_names_the_baseline_category(tmp_path, term, baseline):
    data = bm.simulate_pooled(2, pools=30, seed=1)
    data["site"] = (data.pool % 3).map({0: "north", 1: "west", 2: "east"})
    bm.PooledRegression(f"y ~ {term} + x1 + x2", data, pool="pool").fit("mle").report(tmp_path / "report.html")
    assert f"Each category of site is compared with {baseline}." in (tmp_path / "report.html").read_text()


def test_the_default_methods_are_those_that_the_model_has(tmp_path):
    bm.simulate_group_testing(pools=100, seed=1).to_csv(tmp_path / "pools.csv")
    settings = {"design": "PooledRegression", "formula": "result ~ 1", "data": "pools.csv", "pool": "pool"}
    lines = [f'{key} = "{value}"' for key, value in (settings | {"family": "bernoulli"}).items()]
    (tmp_path / "analysis.toml").write_text("\n".join([*lines, "seed = 1"]))
    assert run("fit", tmp_path / "analysis.toml").exit_code == 0
    assert set(pd.read_csv(tmp_path / "analysis-results" / "summary.csv").method) == {"bayes"}
