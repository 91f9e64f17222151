"""What a saved fit and a report give away, and the files that they may replace."""

import html
import re
import uuid

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayesme as bm
from tests.cli.test_command import run

pytestmark = pytest.mark.filterwarnings("ignore::bayesme.BayesmeWarning")
SECRET = "private"


def with_secrets(table):
    table = pd.DataFrame(table).copy()
    return table.assign(
        **{f"{SECRET} text": [f"{SECRET}-{i}" for i in range(len(table))], "bmi": table.index % 9 + 20.0}
    )


def regression():
    data = with_secrets(bm.simulate_regression(1, n=60, seed=1))
    outside = bm.ValidationStudy(data.rename(columns={"u_true": "gold"})[:30], true="gold")
    return bm.ErrorRegression("y ~ u + v", data, errors={"u": bm.Classical(validation=outside)})


def pools():
    people = bm.simulate_pooled(2, pools=20, size=3, seed=1)
    assays = with_secrets(people[["pool", "y"]].drop_duplicates())
    return bm.PooledRegression("y ~ x1", with_secrets(people.drop(columns="y")), pool="pool", assays=assays)


def simulated(table):
    return table.attrs["design"](data=with_secrets(table), **table.attrs["model"])


def captures():
    rows = with_secrets(bm.simulate_captures(size=70, seed=1).data)
    nights = with_secrets(pd.DataFrame({"rain": [0.0, 1, 3, 0, 2]}))
    seen = bm.Captures.from_long(rows, animal="id", occasion="occasion", occasions=5, occasion_data=nights)
    return bm.CaptureRecapture("~ x + rain", seen, errors={"x": bm.Classical()})


DESIGNS = {
    "regression": regression,
    "pools": pools,
    "exposure": lambda: simulated(bm.simulate_pooled_exposure(pools=40, seed=1)),
    "labs": lambda: simulated(bm.simulate_labs(studies=1, people=80, reassays=50, seed=1)),
    "capture": captures,
}


def record(path):
    return xr.load_datatree(path)["bayesme"]["record"].values.tobytes().decode()


@pytest.mark.parametrize("design", DESIGNS)
def test_a_saved_fit_holds_only_the_columns_that_it_uses(tmp_path, design):
    fit, path = DESIGNS[design]().fit("naive"), tmp_path / "fit.nc"
    fit.save(path)
    assert not re.search(f'{SECRET}|bmi"|(?<!totals_by)_true"', record(path))
    loaded = bm.load(path)
    assert (str(loaded), str(loaded.model.update())) == (str(fit), str(fit.model))
    pd.testing.assert_frame_equal(loaded.predict(), fit.predict())
    fit.save(path, keep=["bmi"])
    assert (SECRET in record(path), '"bmi"' in record(path)) == (False, True)
    fit.save(path, keep="all")
    assert f"{SECRET}-3" in record(path)


def test_a_column_that_was_not_kept_is_asked_for_and_keep_supplies_it(tmp_path):
    fit, path = regression().fit("naive"), tmp_path / "fit.nc"
    fit.save(path)
    with pytest.raises(bm.DataError, match=r"'bmi', which is not a column.*save it with keep="):
        bm.load(path).model.update(formula="y ~ u + bmi")
    fit.save(path, keep="bmi")
    wider = [model.update(formula="y ~ u + bmi").fit("naive") for model in (bm.load(path).model, fit.model)]
    assert str(wider[0]).split("Method")[0] == str(wider[1]).split("Method")[0]
    for keep, words in ((["bim"], "Did you mean 'bmi'"), (True, "a list of columns")):
        with pytest.raises(bm.ModelError, match=words):
            fit.save(path, keep=keep)


class Centred(bm.ErrorRegression):
    """It reads a column of which its parent knows nothing."""

    def __init__(self, formula, data, **options):
        super().__init__(formula, data.assign(y=data.y - data.bmi), **options)
        self._arguments["data"] = data


def test_a_design_from_outside_keeps_its_table(tmp_path):
    fit = Centred("y ~ v", with_secrets(bm.simulate_regression(1, n=60, seed=1)), errors={}).fit("mle")
    fit.save(tmp_path / "fit.nc")
    assert str(bm.load(tmp_path / "fit.nc")) == str(fit)


def study_file(folder):
    """Its reader has something to say of a column of names, and of its code page."""
    data = bm.simulate_regression(1, n=40, seed=1).round(3)
    data.insert(
        0,
        "name",
        [f"{SECRET}ü", f"{SECRET.upper()}Ü", *(f"{SECRET} {chr(97 + i % 26) * (2 + i // 26)}" for i in range(38))],
    )
    data.loc[7, "v"] = np.nan
    data.to_csv(path := folder / "study.csv", index=False, encoding="cp1252")
    return path


@pytest.mark.parametrize(("keep", "kept"), [("", False), ('keep = "all"', True), ('keep = ["name"]', True)])
def test_the_command_stores_no_other_column_unless_asked(tmp_path, keep, kept):
    study_file(tmp_path)
    (analysis := tmp_path / "a.toml").write_text(
        'design = "ErrorRegression"\nformula = "y ~ u + v"\ndata = "study.csv"\nmissing = "drop"\nmethods = ["naive"]\n'
        f"errors.u.sd = 0.5\n[save]\n{keep}\n"
    )
    done, results = run("fit", analysis), tmp_path / "a-results"
    assert done.exit_code == 0
    assert "spells some labels" in done.stderr
    assert (SECRET in record(results / "fit.nc").lower()) == kept
    page = (results / "report.html").read_text()
    assert SECRET not in page.lower() + (results / "summary.csv").read_text().lower()
    assert run("report", results / "fit.nc").exit_code == 0
    assert (results / "report.html").read_text() == page
    assert "line 9 of study.csv" in page


LABELS = {
    "names": [f"{SECRET} O'Name, {i} and (co)" for i in range(60)],
    "record numbers": 7_654_300 + np.arange(60),
    "pairs": pd.MultiIndex.from_arrays([[f"{SECRET} {i}" for i in range(60)], np.arange(60) % 2]),
    "UUIDs": [uuid.UUID(f"a76543{i:026x}") for i in range(60)],
    "times": pd.date_range("1951-03-01 10:30", periods=60),
}


@pytest.mark.thorough
@pytest.mark.parametrize("labels", LABELS)
def test_a_report_names_rows_by_position(tmp_path, labels):
    data = bm.simulate_regression(1, n=60, seed=1)
    data.loc[[2, 5], "v"], data.loc[10:17, "u"], data.loc[30, "y"] = np.nan, np.nan, -999
    model = bm.ErrorRegression(
        "y ~ u + v", data.set_axis(LABELS[labels]), errors={"u": bm.Classical(0.5)}, missing="drop"
    )
    model.fit(seed=1, draws=100).save(tmp_path / "fit.nc")
    bm.load(tmp_path / "fit.nc").report(tmp_path / "report.html")
    page = html.unescape(re.sub('src="[^"]*"', "", (tmp_path / "report.html").read_text()))
    assert not re.search(f"{SECRET}|76543|1951", page)
    assert "'v' is empty in rows 3 and 6, counting from 1" in page
    assert "has -999 in row 31, counting from 1" in page
    assert "rows 11, 12, 13, 14, 15 and 3 more, counting from 1" in page


def test_rows_that_share_a_label_are_not_told_apart_by_guessing(tmp_path):
    data = bm.simulate_regression(1, n=60, seed=1)
    data.loc[4, "v"] = np.nan
    data.index = [f"{SECRET} {i // 2}" for i in range(60)]
    bm.ErrorRegression("y ~ v", data, errors={}, missing="drop").fit("naive").report(tmp_path / "report.html")
    assert "some rows (counting from 1, look first at 5 and 6)" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize("write", ["save", "report"])
def test_no_file_of_another_kind_is_replaced(tmp_path, write):
    write = getattr(
        bm.ErrorRegression("y ~ u + v", table := study_file(tmp_path), errors={}, missing="drop").fit("naive"), write
    )
    xr.Dataset({"rain": ("day", [1.0, 2.0])}).to_netcdf(climate := tmp_path / "climate.nc", engine="h5netcdf")
    (link := tmp_path / "link.nc").symlink_to(table)
    for path in (table, climate, link):
        before = path.read_bytes()
        with pytest.raises(bm.DataError, match=r"would overwrite it\. Nothing was written"):
            write(path)
        assert path.read_bytes() == before
    # An empty file, and then its own.
    (mine := tmp_path / "mine").touch()
    write(mine)
    write(mine)
    assert mine.stat().st_size
