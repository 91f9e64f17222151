"""Each design's table in the forms that people keep it in: the clean file's answer, or a message that leads to it."""

import ast
import gzip
import re
import warnings
import zipfile
from dataclasses import dataclass
from functools import cache

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
import rdata

import bayesme as bm


@cache
def table(design):
    if design == "regression":
        columns = ["id", "age", "sex", "weight", "sbp1", "sbp2", "stroke"]
        return (
            bm.datasets.load("nhanes")[columns]
            .dropna()[:150]
            .reset_index(drop=True)
            .assign(smoker=["Yes", "No", "No"] * 50)
        )
    if design == "pools":
        people = bm.datasets.load("lead_pools")[["id", "age", "sex", "pool", "lead"]]
        return people[people.pool.isin(people.pool.unique()[::10][:30])].reset_index(drop=True)
    if design == "labs":
        data = bm.simulate_matched_labs(seed=1).rename(columns={"y": "case", "x": "local"})
        own = data[data.groupby("study").cumcount() < 50].reset_index(drop=True).round(4)
        own.attrs = {}
        return own
    mice = bm.datasets.load("deer_mice")
    days = ["2024-05-01", "2024-05-02", "2024-05-03", "2024-05-04", "2024-05-05", "2024-05-06"]
    rows = [(i + 1, days[j], own.sex, own.weight) for j in range(6) for i, own in mice.iterrows() if own.ch[j] == "1"]
    return pd.DataFrame(rows, columns=["tag", "day", "sex", "weight"])


def model(design, data, **options):
    if design == "regression":
        errors = {"sbp": bm.Classical(replicates=["sbp1", "sbp2"])}
        arguments = {"formula": "weight ~ sbp + age + sex + smoker", "errors": errors, "missing": "drop"}
        return bm.ErrorRegression(data=data, **arguments | options)
    if design == "pools":
        return bm.PooledRegression("lead ~ age + sex", data, pool="pool", **options)
    if design == "labs":
        return bm.LabCalibration(
            data=data,
            formula="case ~ local + w",
            exposure="local",
            reference="reference",
            study="study",
            matched_set="set",
            missing="drop",
            **options,
        )
    captures = bm.Captures.from_long(data, animal="tag", occasion="day", occasions=options.pop("occasions", None))
    return bm.CaptureRecapture(options.pop("formula", "~ sex + weight"), captures, missing="drop", **options)


@dataclass
class Answer:
    numbers: np.ndarray | None
    said: str


def answer(design, data, read=None, **options):
    """The naive estimates and their SDs, and every message about the data."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            fit = model(design, data if read is None else bm.read_table(data, **read), **options).fit("naive")
        except bm.DataError as error:
            return Answer(None, " ".join([*(str(own.message) for own in caught), str(error)]))
    said = [str(own.message) for own in caught if own.category is bm.DataWarning]
    assert set(said) <= set(map(str, fit.warnings))
    return Answer(fit.summary()[["estimate", "sd"]].to_numpy(), " ".join(said))


def put(frame, column, rows, value):
    frame = frame.astype({column: object})
    frame.loc[rows, column] = value
    return frame


def every_other(frame, column, spelling):
    return frame.assign(**{column: [spelling(x) if i % 4 == 0 else x for i, x in enumerate(frame[column])]})


def csv(frame, before="", after="", under="", **options):
    header, body = frame.to_csv(index=False, lineterminator="\n", **options).split("\n", 1)
    return f"{before}{header}\n{under}{body}{after}"


def described(frame, *statistics):
    numbers = frame.select_dtypes("number").drop(columns=frame.columns[0], errors="ignore")
    rows = [{frame.columns[0]: label, **numbers.agg(name).round(1)} for label, name in statistics]
    return pd.concat([frame.astype(object), pd.DataFrame(rows, dtype=object)], ignore_index=True)


def written(tmp_path, content):
    path = tmp_path / "study.csv"
    path.write_text(content if isinstance(content, str) else csv(content), encoding="utf-8")
    return path


def assert_same(found, expected):
    assert found.numbers is not None, found.said
    np.testing.assert_allclose(found.numbers, expected.numbers, rtol=1e-5, atol=1e-8)


DESIGNS = ("regression", "pools", "labs", "capture")
IDS = {"pools": "pool", "labs": "set", "capture": "tag"}
MEASURED = {"regression": "sbp2", "pools": "age", "labs": "local", "capture": "weight"}

LAYOUTS = {
    "mean, SD and N": (lambda t: described(t, ("Mean", "mean"), ("SD", "std"), ("N", "count")), "as a summary"),
    "least and most": (lambda t: described(t, ("Min", "min"), ("Max", "max")), "as a summary"),
    "a count alone": (lambda t: described(t, ("n", "count")), "as a summary"),
    "summaries, then a note": (lambda t: csv(described(t, ("Average:", "mean")), after="\nTyped in May\n"), "summary"),
    "a note, then summaries": (
        lambda t: csv(t, after="Summary statistics\n" + csv(described(t, ("Std. Dev.", "std"))[-1:]).split("\n")[1]),
        "summary",
    ),
    "a subtotal in the middle": (
        lambda t: pd.concat([described(t[:20], ("Subtotal", "sum")), t[20:].astype(object)]),
        "Line 22 .* summary",
    ),
    "a mean on top": (
        lambda t: pd.concat([described(t, ("Mean", "mean"))[-1:], t.astype(object)]),
        "Line 2 .* summary",
    ),
    "a source with a comma": (lambda t: csv(t, after="\nSource: our survey, 2024\n"), "only a note"),
    "a note of one word": (lambda t: csv(t, after="Confidential\n"), "only a note"),
    "units": (lambda t: csv(t, under=",".join(["", *["(units)"] * (t.shape[1] - 1)]) + "\n"), "Line 2 .* units"),
    "questions": (lambda t: csv(t, under=",".join(f"What is the {name}?" for name in t) + "\n"), "Line 2 .* units"),
    "many comments": (lambda t: csv(t, before="# made by us, in May, in a hurry, 2024, twice, a, b\n" * 9), ""),
    "a remark in the margin": (lambda t: csv(t.assign(**{"": ""}), after="," * t.shape[1] + "check\n"), "stray cell"),
    "row names from R": (lambda t: t.rename(lambda i: str(i + 1)).to_csv(quoting=2), ""),
    "R's write.table": (lambda t: t.rename(lambda i: str(i + 1)).to_csv(sep=" ", quoting=2, index_label=False), ""),
    "aligned with spaces": (lambda t: t.to_string(index=False, na_rep="NA", float_format=str), ""),
    "ids guarded for Excel": (lambda t: t.assign(**{t.columns[0]: [f'="{x}"' for x in t.iloc[:, 0]]}), ""),
}


@cache
def clean(design):
    found = answer(design, table(design))
    assert found.said == ""
    return found


@pytest.mark.thorough
@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("layout", LAYOUTS)
def test_what_surrounds_a_table_is_left_out(tmp_path, design, layout):
    change, words = LAYOUTS[layout]
    found = answer(design, written(tmp_path, change(table(design))))
    assert_same(found, clean(design))
    assert re.search(words, found.said) if words else not found.said


SPELLINGS = {
    "zeros": lambda x: f"{x:05}",
    "case": lambda x: f"p{x}",
    "zeros after a letter": lambda x: f"P{x:05}",
    "a space": lambda x: f"P {x}",
    "an apostrophe": lambda x: f"'P{x}",
    "a decimal point": lambda x: f"{x}.0",
}


@pytest.mark.parametrize("design", IDS)
@pytest.mark.parametrize("spelling", SPELLINGS)
def test_an_id_in_two_spellings_is_one(tmp_path, design, spelling):
    frame, column, spell = table(design), IDS[design], SPELLINGS[spelling]
    usual = str if spell(1)[0].isdigit() else "P{}".format
    frame = frame.assign(**{column: [spell(x) if i % 3 == 0 else usual(x) for i, x in enumerate(frame[column])]})
    path = written(tmp_path, frame)
    for found in (answer(design, path), answer(design, path, read={})):
        assert_same(found, clean(design))
        assert ("several ways" in found.said) == (spelling != "a decimal point")
    if spelling == "zeros":
        as_given = answer(design, frame)
        assert "taken as different" in as_given.said
        assert not np.allclose(as_given.numbers, clean(design).numbers)
        # The advice for ids that do differ.
        verbatim = answer(design, path, read={"text": [column]})
        assert_same(verbatim, as_given)
        assert not re.search("several ways|taken as different", verbatim.said)


@pytest.mark.parametrize("design", IDS)
@pytest.mark.parametrize(
    "spell", ["{:.5E}".format, lambda x: str(round(x, -9)), lambda x: str(x * 10**3 // 10**4 * 10**4)]
)
def test_ids_that_a_spreadsheet_rounded_are_refused(tmp_path, design, spell):
    frame, column = table(design), IDS[design]
    long = frame[column] * 300_000_007 + 985_120_000_000_000
    assert_same(answer(design, written(tmp_path, frame.assign(**{column: long}))), clean(design))
    found = answer(design, written(tmp_path, frame.assign(**{column: long.map(spell)})))
    assert found.numbers is None
    assert re.search(f"ids in '{column}' look rounded.*line 2 of study.csv", found.said)


ROLES = [
    ("regression", "sbp2"),
    ("regression", "age"),
    ("regression", "weight"),
    ("labs", "local"),
    ("labs", "reference"),
    ("capture", "weight"),
]


@pytest.mark.thorough
@pytest.mark.parametrize(("design", "column"), ROLES)
@pytest.mark.parametrize("code", [-999, 999, 9999, -99.9])
def test_a_code_for_missing_is_named_and_its_advice_works(tmp_path, design, column, code):
    frame = table(design)
    rows = frame.index[frame.tag == 5] if design == "capture" else frame[column].dropna().index[[3, 9, 20]]
    path = written(tmp_path, put(frame, column, rows, code))
    said = answer(design, path).said
    assert f"Column '{column}' has {code} in" in said
    assert (
        f"{column}' has {code}"
        in answer(design, frame.assign(**{column: frame[column].mask(frame.index.isin(rows), code)})).said
    )
    advised = ast.literal_eval(re.search(r"na_values=(\{.*?\})", said)[1])
    expected = answer(design, frame.assign(**{column: frame[column].mask(frame.index.isin(rows))}))
    assert_same(answer(design, path, read={"na_values": advised}), expected)


@pytest.mark.parametrize(
    ("design", "column", "value", "words"),
    [
        ("regression", "sbp1", -9, "has -9 in lines 5"),
        ("regression", "sbp1", 0, "has 0 in lines 5"),
        ("regression", "weight", 712, "has 712"),
        ("regression", "age", 1957, "has 1957"),
        ("regression", "age", -1, "has -1"),
        ("pools", "age", 999, "has 999"),
        ("pools", "lead", 999, "has 999"),
        ("pools", "lead", -999, "na_values"),
        ("labs", "case", 9, "na_values"),
        ("labs", "set", -999, "has -999"),
        ("labs", "study", 99, "has 99"),
        ("capture", "tag", 9999, "has 9999"),
    ],
)
def test_a_wild_value_in_any_role_is_named(tmp_path, design, column, value, words):
    frame = table(design)
    rows = frame.index[frame.pool == frame.pool[0]] if column == "lead" else [3, 9, 20]
    assert words in answer(design, written(tmp_path, put(frame, column, rows, value))).said


def test_real_values_are_not_taken_for_wild_ones():
    rng = np.random.default_rng(1)
    columns = {
        "near a thousand": np.r_[999, rng.normal(1000, 30, 199).round()],
        "about zero": np.r_[-9, rng.normal(0, 6, 199).round()],
        "skewed": rng.lognormal(0, 1.5, 200),
        "mostly zero": rng.gamma(2, 10, 200) * (rng.random(200) < 0.1),
        "counts": rng.poisson(2, 200),
        "doses": rng.choice([0, 1, 10, 100], 200),
        "signs": rng.choice([-1, 1], 200),
    }
    for name, values in columns.items():
        data = pd.DataFrame({"y": rng.normal(size=200), "x": rng.normal(size=200), "z": values})
        assert not bm.ErrorRegression("y ~ x + z", data, errors={"x": bm.Classical(sd=0.1)}).fit("naive").warnings, name


@pytest.mark.parametrize(("design", "column"), [("regression", "sex"), ("regression", "sbp2"), ("capture", "sex")])
@pytest.mark.parametrize("word", ["-", "?", "N/a", "missing", "\u2014", "(blank)", "n.a", "not recorded"])
def test_a_placeholder_is_missing(tmp_path, design, column, word):
    frame = table(design)
    rows = frame.index[frame.tag == 5] if design == "capture" else [3, 9]
    found = answer(design, written(tmp_path, put(frame, column, rows, word)))
    assert_same(found, answer(design, put(frame, column, rows, np.nan).infer_objects()))
    assert re.search(f"{re.escape(repr(word))} in lines .* read as a missing value", found.said)


@pytest.mark.parametrize(("design", "formula"), [("regression", "weight ~ sbp + C(sex)"), ("capture", "~ C(sex)")])
def test_a_placeholder_that_is_said_to_be_a_category_stays_one(tmp_path, design, formula):
    frame = table(design)
    frame = put(frame, "sex", frame.index[frame.tag < 6] if design == "capture" else range(9), "?")
    path, expected = (
        written(tmp_path, frame),
        answer(design, frame.assign(sex=pd.Categorical(frame.sex)), formula=formula),
    )
    plain = formula.replace("C(sex)", "sex")
    for found in (answer(design, path, formula=formula), answer(design, path, read={"text": ["sex"]}, formula=plain)):
        assert_same(found, expected)
        assert found.said == ""
    as_given = answer(design, frame, formula=plain)
    assert_same(as_given, expected)
    assert "taken as a label like any other" in as_given.said


@pytest.mark.parametrize(
    ("column", "spelling", "words"),
    [
        ("smoker", lambda x: x[0], "several ways"),
        ("smoker", {"Yes": "TRUE", "No": "FALSE"}.get, "several ways"),
        ("sex", lambda x: x[0].upper(), "several ways"),
        ("sex", lambda x: f"{x}.", "several ways"),
        ("sex", "\u00a0{}\u200b".format, ""),
        ("age", "+{}".format, ""),
        ("weight", "{:.6E}".format, ""),
        ("weight", lambda x: str(x).replace(".", ","), "has text in lines"),
        ("weight", "{} kg".format, "has text in lines"),
    ],
)
def test_values_in_two_spellings(tmp_path, column, spelling, words):
    found = answer("regression", written(tmp_path, every_other(table("regression"), column, spelling)))
    if "text" not in words:
        assert_same(found, clean("regression"))
    assert words in found.said if words else not found.said


def test_a_dash_beside_a_plus_is_a_result(tmp_path):
    frame = table("regression")
    found = answer("regression", written(tmp_path, frame.assign(smoker=frame.smoker.map({"No": "+", "Yes": "-"}))))
    assert_same(found, clean("regression"))
    assert found.said == ""


def test_every_spelling_of_a_yes_or_no_outcome_is_read(tmp_path):
    frame, options = table("regression"), {"formula": "stroke ~ sbp", "family": "bernoulli"}
    spelt = frame.assign(
        stroke=[[["N", "No", "0"], ["Y", "yes", "1"]][y][i % 3] for i, y in enumerate(frame.stroke.astype(int))]
    )
    for data in (spelt, written(tmp_path, spelt)):
        assert_same(answer("regression", data, **options), answer("regression", frame, **options))
    assert (
        "taken as different" in answer("regression", spelt, formula="I(stroke == 'No') ~ sbp", family="bernoulli").said
    )
    kinds = frame.assign(stroke=[["bleed", "clot"][i % 2] if y else "none" for i, y in enumerate(frame.stroke)])
    assert "isin(stroke, [...])" in answer("regression", kinds, **options).said
    advised = answer("regression", kinds, formula="isin(stroke, ['bleed', 'clot']) ~ sbp", family="bernoulli")
    assert_same(advised, answer("regression", frame, **options))


@pytest.mark.parametrize("word", ["<LOD", "ND", "BDL", "< LOQ", "n.d.", "not detected"])
@pytest.mark.parametrize("limit", [0.8, 1.5])
def test_a_non_detect_is_censored_at_the_limit(tmp_path, word, limit):
    frame = table("pools")
    spelt = frame.assign(lead=[word if x <= limit else str(x).replace(".", ",") for x in frame.lead], lod=limit)
    path = written(tmp_path, csv(spelt, sep=";", decimal=","))
    assert re.search("line.* Pass limit=", answer("pools", path).said)
    for given in (limit, "lod"):
        built, expected = model("pools", path, limit=given), model("pools", frame, limit=limit)
        np.testing.assert_array_equal(
            *(own.prior_predictive(draws=1).observed_data["lead"] for own in (built, expected))
        )
        assert str(built) == str(expected)


def test_ids_are_matched_across_tables(tmp_path):
    frame = table("pools")
    assays = written(tmp_path, frame.drop_duplicates("pool")[["pool", "lead"]])
    found = answer("pools", frame.drop(columns="lead").assign(pool=frame.pool.map("{:05}".format)), assays=assays)
    assert_same(found, clean("pools"))
    assert "spell the ids" in found.said


@pytest.mark.parametrize(
    "days",
    [
        pd.date_range("2024-05-28", periods=7).strftime("%d/%m/%Y"),
        pd.date_range("2024-05-28", periods=7).strftime("%Y%m%d"),
        pd.date_range("2024-05-01", periods=7, freq="7D").strftime("%Y-%m-%d"),
        pd.date_range("2024-09-01", periods=7, freq="MS").strftime("%Y-%m-%d"),
        [f"night {k}" for k in range(1, 8)],
        range(0, 49, 7),
    ],
)
def test_an_occasion_with_no_catch_is_asked_about(tmp_path, days):
    frame, days = table("capture"), list(days)
    number = frame.day.rank(method="dense").astype(int).map({1: 1, 2: 2, 3: 4, 4: 5, 5: 6, 6: 7})
    path = written(tmp_path, frame.assign(day=[days[k - 1] for k in number]))
    advised = ast.literal_eval(re.search(r"occasions=(\[.+?\])", answer("capture", path).said)[1])
    assert_same(answer("capture", path, occasions=advised), answer("capture", frame.assign(day=number), occasions=7))
    assert_same(found := answer("capture", path, occasions=[]), clean("capture"))
    assert found.said == ""


def test_a_live_dead_file_is_recognised(tmp_path):
    histories = bm.datasets.load("deer_mice").ch
    pairs = ["0".join(own.rstrip("0")) + "01"[i % 4 == 0] for i, own in enumerate(histories)]
    (path := tmp_path / "mice.inp").write_text("".join(f"{own:0<12} 1;\n" for own in pairs))
    with pytest.raises(bm.DataError, match=r"live-dead.*6 occasions.*Keep every other character"):
        bm.Captures.from_inp(path)
    with pytest.raises(bm.DataError, match="live-dead"):
        bm.Captures.from_strings({"ch": [f"{own:0<12}" for own in pairs]})
    path.write_text("".join(f"{f'{own:0<12}'[::2]} 1;\n" for own in pairs))
    assert bm.Captures.from_inp(path).counts.tolist() == [own.count("1") for own in histories]


def test_marks_own_statements_are_passed_over(tmp_path):
    records = "110 2 0 21.5;\n011 0 1 18;\n101 1 1 20;\n"
    before = (
        "proc title Voles, 2024;\nproc chmatrix occasions=3 groups=2 etype=Closed icovar=1 hist=3;\n"
        "glabel(1)=Female;\nglabel(2) = Male;\ntime interval 1 1;\nicovariates weight;\n"
    )
    after = "proc estimate link=Sin varest=2ndPart;\nmodel={M0};\ngroup=1 p rows=1 cols=3 square;\n1 1 1;\nproc stop;\n"
    read = []
    for text in (records, before + records + after):
        (path := tmp_path / "voles.inp").write_text(text)
        read.append(bm.Captures.from_inp(path, groups=["f", "m"], covariates=["weight"]))
    assert read[0].histories.to_numpy().tolist() == read[1].histories.to_numpy().tolist()
    assert read[0].data.to_dict("list") == read[1].data.to_dict("list")
    path.write_text("proc chmatrix occasions=3 etype=Both;\n101000 1;\n001011 1;\n")
    with pytest.raises(bm.DataError, match=r"line 2.*live-dead.*3 occasions"):
        bm.Captures.from_inp(path)


@pytest.mark.parametrize("design", DESIGNS)
def test_a_data_frame_with_summaries_or_repeats_is_warned_of_and_taken_as_given(design):
    frame = table(design)
    marked = frame.rename({len(frame) - 2: "Mean", len(frame) - 1: "SD"})
    assert_same(found := answer(design, marked), clean(design))
    assert "The data end with 'Mean' and 'SD'" in found.said
    assert "repeat" in answer(design, pd.concat([frame, frame[:40]], ignore_index=True)).said


def test_a_summary_with_no_label_is_warned_of(tmp_path):
    frame = table("regression")
    means = pd.concat([frame, frame.drop(columns="id").select_dtypes("number").mean().round(2).to_frame().T])
    assert "is the mean of those above" in answer("regression", written(tmp_path, means)).said


def zipped(frame, path):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("study/table.csv", csv(frame))
        archive.writestr("study/README.txt", "About")
        archive.writestr("__MACOSX/study/._table.csv", "\0")


def in_r(frame):
    return frame.astype({name: "category" for name in frame if name == "sex"}).astype(
        {name: object for name in frame if name in ("smoker", "day")}
    )


FORMATS = {
    "csv.gz": lambda frame, path: path.write_bytes(gzip.compress(csv(frame, sep=";", decimal=",").encode())),
    "tsv.xz": lambda frame, path: frame.to_csv(path, sep="\t", index=False),
    "dta.gz": lambda frame, path: frame.to_stata(path, write_index=False),
    "zip": zipped,
    "rds": lambda frame, path: rdata.write_rds(path, in_r(frame)),
    "RData": lambda frame, path: rdata.write_rda(path, {"study": in_r(frame), "seed": np.array([1.0])}),
    "xlsx": lambda frame, path: frame.to_excel(path, index=False, startrow=3, startcol=2),
}


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("suffix", FORMATS)
def test_packed_files_and_those_of_r_open(tmp_path, design, suffix):
    FORMATS[suffix](
        table(design).rename(columns={"case": "ill", "local": "own"} if "dta" in suffix else {}),
        path := tmp_path / f"study.{suffix}",
    )
    found = answer(design, bm.read_table(path).rename(columns={"ill": "case", "own": "local"}))
    assert_same(found, clean(design))
    assert found.said == ""


def test_one_table_among_several_is_chosen_by_name(tmp_path):
    tables = {"first": pd.DataFrame({"x": [1.5]}), "second": pd.DataFrame({"x": [2.5]})}
    rdata.write_rda(tmp_path / "a.rda", tables)
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        for name, own in tables.items():
            archive.writestr(name, csv(own))
    for name in ("a.rda", "a.zip"):
        with pytest.raises(bm.DataError, match=r"'first' and 'second'. Pass sheet="):
            bm.read_table(tmp_path / name)
        assert bm.read_table(tmp_path / name, sheet="second").x.tolist() == [2.5]


def test_a_measurement_with_one_labelled_value_stays_numbers(tmp_path):
    frame, path = table("regression"), tmp_path / "study.sav"
    labels = {"age": {80: "80 years and over"}, "sex": {1: "female", 2: "male"}}
    pyreadstat.write_sav(
        frame.assign(sex=frame.sex.map({"female": 1, "male": 2})), str(path), variable_value_labels=labels
    )
    assert_same(found := answer("regression", path), clean("regression"))
    assert "80 = '80 years and over'" in found.said
    assert set(bm.read_table(path, labels=False).sex) == {1, 2}


def test_formulas_with_no_stored_values_are_named(tmp_path):
    frame = table("regression")
    frame.assign(sbp2=[f"={x}+0" for x in frame.sbp2]).to_excel(path := tmp_path / "study.xlsx", index=False)
    assert answer("regression", path).numbers is None
    assert "formulas in column 'sbp2' have no stored values" in answer("regression", path).said


def test_a_far_cell_is_left_out(tmp_path):
    table("pools").to_excel(path := tmp_path / "study.xlsx", index=False)
    book = openpyxl.load_workbook(path)
    book.active["CA1048576"] = "x"
    book.save(path)
    assert_same(found := answer("pools", path), clean("pools"))
    assert "'CA1048576'" in found.said


def test_a_message_gives_the_line_or_the_spreadsheets_row(tmp_path):
    frame = put(table("pools"), "age", [3], "old")
    path = written(tmp_path, csv(frame, before="Our study\n\n").replace("\n", "\n\n", 4))
    assert path.read_text().splitlines()[10].split(",")[1] == "old"
    assert "in line 11 of study.csv ('old')" in answer("pools", path).said
    assert "in line 11 of study.csv" in answer("pools", bm.read_table(path).assign(more=1)).said
    assert "in row 2 ('old')" in answer("pools", bm.read_table(path)[1:].reset_index(drop=True)).said
    frame.to_excel(tmp_path / "study.xlsx", index=False, startrow=2)
    assert "in row 7 of study.xlsx" in answer("pools", tmp_path / "study.xlsx").said
    zero = written(tmp_path, put(table("regression"), "age", [3], 0))
    assert "not finite in line 5 of study.csv" in answer("regression", zero, formula="weight ~ sbp + log(age)").said
