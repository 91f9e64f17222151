"""Files as people save them, read as the clean one is; and what is ambiguous, refused."""

import csv
import datetime
import gzip
import io
import sys
from types import SimpleNamespace

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import bayesme as bm
from bayesme.data.readers import delimited

CLEAN = pd.DataFrame(
    {
        "id": ["007", "012", "100", "101"],
        "größe": [1.5, -0.25, np.nan, 1234.5],
        "count": [3, 1200, 0, 41],
        "site": ["São Tomé", "a, b", 'the "x"', "a, b"],
    }
)


@pytest.fixture
def read(tmp_path):
    def read(content, name="table.csv", **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return bm.read_table(tmp_path / name, **options)

    return read


def same(found, expected):
    assert found.columns.tolist() == expected.columns.tolist()
    for name in expected:
        assert (
            found[name].astype(object).where(found[name].notna(), None).tolist()
            == expected[name].astype(object).where(expected[name].notna(), None).tolist()
        )


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore::bayesme.DataWarning")
@settings(max_examples=60)
@given(
    separator=st.sampled_from(",;\t|"),
    marks=st.sampled_from([(".", ""), (",", ""), (".", ","), (",", "."), (",", "\u00a0"), (".", "'")]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"]),
    ending=st.sampled_from(["\n", "\r\n", "\r"]),
    gap=st.sampled_from(["", "NA", ".", "#N/A"]),
    untidy=st.sets(st.sampled_from(["title", "empty rows", "empty columns", "spaces", "quotes", "footnote"])),
)
def test_an_untidy_file_reads_as_the_clean_one(tmp_path_factory, separator, marks, encoding, ending, gap, untidy):
    def cell(value):
        text = (
            value
            if isinstance(value, str)
            else gap
            if np.isnan(value)
            else f"{value:,}".translate({46: marks[0], 44: marks[1]})
        )
        return f" {text} " if "spaces" in untidy else text

    rows = [[cell(value) for value in row] for row in [CLEAN.columns, *CLEAN.itertuples(index=False)]]
    rows = [["", *row, ""] for row in rows] if "empty columns" in untidy else rows
    rows = [*rows[:2], [""] * len(rows[0]), [], *rows[2:], []] if "empty rows" in untidy else rows
    rows = [["Field study, 2024"], []] * ("title" in untidy) + rows + [["Source: our survey"]] * ("footnote" in untidy)
    text, path = io.StringIO(), tmp_path_factory.mktemp("table") / "table.csv"
    quoting = csv.QUOTE_ALL if "quotes" in untidy else csv.QUOTE_MINIMAL
    csv.writer(text, delimiter=separator, lineterminator=ending, quoting=quoting).writerows(rows)
    path.write_bytes(text.getvalue().encode(encoding))
    same(bm.read_table(path), CLEAN)


@pytest.mark.filterwarnings("ignore::bayesme.DataWarning")
@settings(max_examples=150)
@given(st.text('ab1,;.\t"\n <-', max_size=30) | st.binary(max_size=30))
def test_any_file_is_read_or_refused_with_a_cause(tmp_path_factory, content):
    path = tmp_path_factory.mktemp("table") / "table.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    try:
        assert bm.read_table(path).columns.is_unique
    except bm.DataError as error:
        message = str(error)
    else:
        return
    assert "may be damaged" not in message


@settings(max_examples=200)
@given(st.text('a1é,,""\n ', max_size=14))
def test_the_cells_are_those_that_the_csv_module_wrote(text):
    rows = [["a", text, "b"], [text], ["", "c"]]
    # A cell with just the commas and line ends of whole rows is refused, as a sign of ditto marks.
    assume("\n" not in text or text.count(",") != 2 * text.count("\n"))
    written = io.StringIO()
    csv.writer(written).writerows(rows)
    grid, _ = delimited.read_grid(written.getvalue().encode(), "table.csv", "utf-8", ",", [])
    assert [grid.row(row) for row in range(3)] == [[" ".join(cell.split()) for cell in row] for row in rows]
    assert grid.places.tolist() == [1, 2 + text.count("\n"), 3 + 2 * text.count("\n")]


def test_a_very_long_cell_is_read(read):
    limit = csv.field_size_limit()
    assert read(f'x,outline\n1,"{"a" * 200_000}"\n2,b\n').outline.str.len().tolist() == [200_000, 1]
    assert csv.field_size_limit() == limit


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("word", ["≤0.5", "β-blocker", "±", "é", "Москва"])
def test_unicode_that_is_unlike_prose_needs_no_option(read, word, encoding):
    assert read(f"site|id\r\n-55.31|{word}\r\n".encode(encoding)).id.tolist() == [word]


@pytest.mark.parametrize(("name", "encoding"), [("°C", "cp1252"), ("größe", "cp1252"), ("Åre", "mac_roman")])
def test_a_western_code_page_is_read_with_a_warning(read, name, encoding):
    with pytest.warns(bm.DataWarning, match=f"was read as {encoding}"):
        assert read(f"y;{name}\n-51.0;NA\n".encode(encoding)).columns.tolist() == ["y", name]


@pytest.mark.parametrize(("word", "encoding"), [("Москва", "cp1251"), ("Łódź", "cp1250"), ("東京", "shift_jis")])
def test_another_code_page_is_named_by_the_user(read, tmp_path, word, encoding):
    content = f"site,x\n{word},1\n{word},2\n".encode(encoding)
    with pytest.warns(bm.DataWarning, match="is not UTF-8.*pass encoding="):
        read(content)
    assert read(content, encoding=encoding).site.tolist() == [word, word]
    (path := tmp_path / "voles.inp").write_bytes(f"/* {word} */ 101 2;\n/* {word} */ 011 1;\n".encode(encoding))
    assert len(bm.Captures.from_inp(path)) == 3


@pytest.mark.parametrize(
    ("content", "words", "options", "expected"),
    [
        ('a,b\n"1,234",1\n"2,500",2\n', "'1,234'.*decimal=", {"decimal": ","}, [1.234, 2.5]),
        ("a;b\n1.234;1\n2.500;2\n", "'1.234'.*decimal=", {"decimal": ","}, [1234, 2500]),
        ("a\tb\n950\t1\n1.020\t2\n", "'1.020'.*decimal=", {"decimal": ","}, [950, 1020]),
        ("a,b\n950,1\n1.025,2\n", "'1.025'.*decimal=", {"decimal": "."}, [950, 1.025]),
        ("a,a\n1,2\n3,4\n", "named 'a'.*repeated='number'", {"repeated": "number"}, [1, 3]),
        ("1,2\n3,4\n5,6\n", "Line 1.*header=1", {"header": 1}, [3, 5]),
    ],
)
def test_what_is_ambiguous_names_the_option_that_settles_it(read, content, words, options, expected):
    with pytest.raises(bm.DataError, match=words):
        read(content)
    assert read(content, **options).iloc[:, 0].tolist() == expected


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("a,b\n1,2\n3,4,5\n6,7\n", "Line 3.*3 cells"),
        ('a,b\n1,"x\n3,4\n', "Line 2.*never closed"),
        ("a,b\n1,2\na,b\n", "Line 3.*repeats the header"),
        ("", "empty"),
        ("a,b\n1,2\n\ufeffa,b\n", "Line 3.*repeats the header"),
        ("id,y\n1,2,9\n2,4,9\n", "one more cell than its header"),
        ('a,b,c\n1,x,2\n2,",3\n3,",4\n', "line 3.*ditto"),
        ("a,1.5,2\nb,2.5,3\n", "Line 1.*header=1"),
    ],
)
def test_a_broken_file_names_its_line(read, content, words):
    with pytest.raises(bm.DataError, match=words):
        read(content)


def test_labels_and_truth_values(read):
    with pytest.warns(bm.DataWarning, match="'sex'.*'m' as 'M'"):
        found = read("sex,ill,ok\nM,Yes,TRUE\nm ,no,false\nM,YES,True\nF,No,FALSE\n")
    assert found.sex.tolist() == ["M", "M", "M", "F"]
    assert found.ill.nunique() == 2
    assert found.ok.tolist() == [True, False, True, False]


@pytest.mark.parametrize(
    "spelling",
    [
        "%Y-%m-%d",
        "%d/%m/%Y",
        "%m/%d/%y",
        "%d.%m.%Y",
        "%d %b %Y",
        "%B %d, %Y",
        "%d%b%Y",
        "%d-%b-%y",
        "%Y/%m/%d %H:%M",
        "%Y%m%d",
    ],
)
def test_dates_put_the_occasions_in_order(tmp_path, spelling):
    days = [datetime.date(2024, 4, 2), datetime.date(2023, 12, 30), datetime.date(2024, 1, 5)]
    pd.DataFrame({"id": ["07", "8", "8"], "day": [day.strftime(spelling) for day in days]}).to_csv(
        tmp_path / "log.csv", index=False
    )
    for data in (tmp_path / "log.csv", bm.read_table(tmp_path / "log.csv")):
        assert bm.Captures.from_long(data, animal="id", occasion="day").histories.to_numpy().tolist() == [
            [0, 0, 1],
            [1, 1, 0],
        ]


def test_a_date_that_could_be_either_way_round(read):
    with pytest.warns(bm.DataWarning, match="dayfirst"):
        log = read("id,day\na,03/04/2024\nb,04/03/2024\n")
    with pytest.raises(bm.DataError, match=r"'03/04/2024'.*dayfirst=True"):
        bm.Captures.from_long(log, animal="id", occasion="day")
    assert bm.Captures.from_long(log, animal="id", occasion="day", dayfirst=True).histories.loc["a"].tolist() == [0, 1]


def test_a_reading_below_the_limit_is_censored_in_pools_and_refused_in_an_exact_column(tmp_path):
    data = bm.simulate_pooled(2, pools=40, seed=1)
    data.assign(y=data.y.map(lambda y: "<0,3" if y <= 0.3 else str(y).replace(".", ","))).to_csv(
        tmp_path / "pools.csv", sep=";", decimal=",", index=False
    )
    expected = bm.PooledRegression("y ~ x1 + x2", data, pool="pool", limit=0.3).fit("mle").summary()
    assays = bm.read_table(tmp_path / "pools.csv").drop_duplicates("pool")
    for options in ({"data": tmp_path / "pools.csv"}, {"data": data.drop(columns="y"), "assays": assays}):
        np.testing.assert_allclose(
            bm.PooledRegression("y ~ x1 + x2", pool="pool", **options).fit("mle").summary(), expected
        )
    with pytest.raises(bm.DataError, match=r"'y' has values below a detection limit.*'<0\.3'"):
        bm.ErrorRegression("x1 ~ y + x2", tmp_path / "pools.csv", errors={"x2": bm.Classical(sd=0.1)})


def test_excel(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["About this file"])
    sheet = book.create_sheet("data")
    for row in [
        ["Field study"],
        [],
        [None, *CLEAN.columns],
        *([None, *row] for row in CLEAN.astype(object).fillna("#N/A").itertuples(index=False)),
    ]:
        sheet.append(row)
    book.save(tmp_path / "study.xlsx")
    same(bm.read_table(tmp_path / "study.xlsx", sheet="data"), CLEAN)
    with pytest.warns(bm.DataWarning, match="sheet="):
        bm.read_table(tmp_path / "study.xlsx")
    sheet["XFD1048576"] = 1
    book.save(tmp_path / "study.xlsx")
    with pytest.raises(bm.DataError, match="stray cell"):
        bm.read_table(tmp_path / "study.xlsx", sheet="data")


@pytest.mark.parametrize("suffix", ["parquet", "dta", "sav", "xpt"])
def test_typed_formats_keep_their_value_labels(tmp_path, suffix):
    frame, path = (
        pd.DataFrame({"dose": [2.0, 1.0, 3.0], "x": [0.0, np.nan, 1.234], "ch": ["011", "100", ""]}),
        tmp_path / f"study.{suffix}",
    )
    labels = {"variable_value_labels": {"dose": {1: "none", 2: "low", 3: "high"}}}
    write = {"dta": pyreadstat.write_dta, "sav": pyreadstat.write_sav, "xpt": pyreadstat.write_xport}
    frame.to_parquet(path) if suffix == "parquet" else write[suffix](
        frame, str(path), **(labels if suffix != "xpt" else {})
    )
    found = bm.read_table(path)
    same(found[["x", "ch"]], frame[["x"]].assign(ch=["011", "100", None]))
    if suffix in ("dta", "sav"):
        assert (found.dose.tolist(), found.dose.cat.categories.tolist()) == (
            ["low", "none", "high"],
            ["none", "low", "high"],
        )
    path.write_bytes(path.read_bytes()[:40])
    with pytest.raises(bm.DataError, match="damaged"):
        bm.read_table(path)


def test_the_labels_of_a_sas_catalogue_come_in_the_order_of_their_codes(tmp_path, monkeypatch):
    """No free program writes these two formats, so the library's own answers for them stand in."""
    described = SimpleNamespace(number_rows=3, number_columns=1, variable_to_label={"dose": "DOSE"})
    formats = SimpleNamespace(value_labels={"DOSE": {1.0: "none", 2.0: "low", 3.0: "high"}})
    monkeypatch.setattr(pyreadstat, "read_sas7bdat", lambda *_, **__: (pd.DataFrame({"dose": [2.0, 3, 1]}), described))
    monkeypatch.setattr(pyreadstat, "read_sas7bcat", lambda *_, **__: (None, formats))
    for suffix in ("sas7bdat", "sas7bcat"):
        (tmp_path / f"a.{suffix}").touch()
    assert bm.read_table(tmp_path / "a.sas7bdat").dose.cat.categories.tolist() == ["none", "low", "high"]


def test_a_packed_file_is_unpacked_only_up_to_the_limit(read, monkeypatch):
    monkeypatch.setattr("bayesme.data.readers.limits.MOST_BYTES", 10_000)
    with pytest.raises(bm.DataError, match="unpacked"):
        read(gzip.compress(b"a\n" + b"1\n" * 10_000), "table.csv.gz")


def test_sizes_past_the_limits_are_refused(tmp_path, read):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(2 * 10**9)
    with pytest.raises(bm.DataError, match="larger than 1 GB"):
        bm.read_table(tmp_path / "huge.csv")
    with pytest.raises(bm.DataError, match="At most 10,000 columns"):
        read("a," * 20_000 + "\n" + "1," * 20_000)


@pytest.mark.parametrize(
    ("terms", "words"),
    [
        ("I(__import__('os').getcwd())", "not one of the functions"),
        ("np.load('x')", "not one of the functions"),
        ("I(u.__class__)", "only arithmetic"),
        ("I([c for c in u])", "only arithmetic"),
        ("{(lambda: 1)()}", "not one of the functions"),
        ("I(Q('u' + str(print(1)) + 'u') + 1)", "quotation marks"),
        ("Q('u' if print(1) else 'u')", "quotation marks"),
        ("I(I([1]) * 99999999999)", "arithmetic is for numbers"),
        ("I(u + I(9)**I(3000000))", "write that power"),
        ("I(u + 2**None)", "arithmetic is for numbers"),
        ("log(u, 2)", "takes 1 argument"),
        ("where(u)", "takes 3 arguments"),
        ("I(u + 9**9**9)", "write that power"),
        ("I('a' * 99999999999)", "arithmetic is for numbers"),
        ("bs(u, df=100000000)", "at most 50"),
        ("*".join("abcdefghijklmnopqrstuvwxyz"), "more than 500 terms"),
        (f"({'+'.join('abcdefghijklmnopqrstuvwxyz')})**9", "more than 500 terms"),
        ("u" + " " * 10_000, "at most 10,000"),
        ("u + C(id)", "'id' has 600 categories"),
    ],
)
def test_a_formula_runs_only_arithmetic_and_listed_transforms(terms, words):
    data = bm.simulate_regression(1, n=600, seed=1).reset_index(names="id")
    with pytest.raises(bm.ModelError, match=words):
        bm.ErrorRegression(f"y ~ {terms}", data, errors={"u": bm.Classical(sd=0.3)})


@pytest.mark.parametrize(
    ("content", "words", "expected"),
    [
        ("id,x\na,1\nb,2\nTotal,3\nMean,1.5\n", "Line 4 and 5.*left out", [1, 2]),
        ("id,x\n" + "a,1\nb,2\n" * 3 + ",9\n", "sum of those above", [1, 2, 1, 2, 1, 2, 9]),
        ('id,x\na,1.5\nb,"1,234"\n', "'1,234' was read as thousands", [1.5, 1234]),
        ("id,x\na,1.1\nb,1.2\nc,1.10\n", "left as text", ["1.1", "1.2", "1.10"]),
    ],
)
def test_what_may_be_misread_is_said(read, content, words, expected):
    with pytest.warns(bm.DataWarning, match=words):
        assert read(content).x.tolist() == expected


@pytest.mark.parametrize("content", [",x,y\na,NA,<0.5\nb,1,2\n", "# by us, in May, 2024\nid,x,y\na,na,3\nb,1,2\n"])
def test_the_header_is_found(read, content):
    assert read(content).x.fillna(0).tolist() == [0, 1]


def test_what_the_reader_said_reaches_the_fit_and_its_file(tmp_path):
    data = bm.simulate_regression(1, n=40, seed=1).assign(sex=["M", "m", "F", "F"] * 10)
    data.rename(columns={"y": "unit"}).to_csv(tmp_path / "~$a.csv", index=False)
    with pytest.warns(bm.DataWarning, match="several ways"):
        model = bm.ErrorRegression("unit ~ u + sex", tmp_path / "~$a.csv", errors={"u": bm.Classical(sd=0.3)})
    model.update(formula="unit ~ u").fit(seed=1, draws=100).save(tmp_path / "fit.nc")
    assert "several ways" in str(bm.load(tmp_path / "fit.nc"))


@pytest.mark.parametrize("spelling", ["{:.1f} kg".format, lambda v: "ND" if v < 0.5 else f"{v:.2f}"])
def test_amounts_with_words_are_not_taken_for_categories(spelling):
    data = bm.simulate_regression(1, n=100, seed=1)
    with pytest.raises(bm.DataError, match="'v' looks like numbers"):
        bm.ErrorRegression("y ~ u + v", data.assign(v=data.v.map(spelling)), errors={"u": bm.Classical(sd=0.3)})


def test_years_of_two_digits(read):
    assert read("id,day\na,30/12/65\nb,13/01/66\n").day.dt.year.tolist() == [1965, 1966]
    with pytest.warns(bm.DataWarning, match="year first"):
        read("id,day\na,24/05/30\nb,24/06/01\n")


def test_parquet_keeps_an_index_column_and_a_cut_xpt_is_refused(tmp_path):
    CLEAN.set_index("id").to_parquet(tmp_path / "a.parquet")
    same(bm.read_table(tmp_path / "a.parquet"), CLEAN)
    pyreadstat.write_xport(pd.DataFrame({"x": np.arange(1.0, 100)}), str(path := tmp_path / "a.xpt"))
    path.write_bytes(path.read_bytes()[:-200])
    with pytest.raises(bm.DataError, match="cut short"):
        bm.read_table(path)


@pytest.mark.parametrize("write", [pyreadstat.write_sav, pyreadstat.write_dta])
def test_a_code_with_no_label_keeps_its_place(tmp_path, write):
    path = tmp_path / f"smoking.{write.__name__[-3:]}"
    table = pd.DataFrame({"smokes": [1.0, 2, 3] * 10, "y": np.arange(30.0) % 7})
    write(table, str(path), variable_value_labels={"smokes": {1: "never", 3: "daily"}})
    assert bm.read_table(path).smokes.cat.categories.tolist() == ["never", "2", "daily"]
    names = bm.ErrorRegression("y ~ smokes", path, errors={}).fit("naive").summary().index
    assert names.tolist() == ["Intercept", "smokes[T.2]", "smokes[T.daily]", "sigma"]


# saveRDS(data.frame(when = as.POSIXct(c("2024-01-15 00:30", "2024-07-15 00:30", "2024-01-15 23:30",
# "2024-07-15 23:30"))), compress = FALSE), in Berlin.
TIMES_FROM_R = bytes.fromhex(
    "580a0000000300040202000305000000000e414e53495f58332e342d3139363800000313000000010000030e0000000441d9691b9e000000"
    "41d9a5145a00000041d9696c7a00000041d9a5653600000000000402000000010004000900000005636c6173730000001000000002000400"
    "0900000007504f53495863740004000900000006504f5349587400000402000000010004000900000005747a6f6e65000000100000000100"
    "04000900000000000000fe000004020000000100040009000000056e616d6573000000100000000100040009000000047768656e00000402"
    "000001ff0000001000000001000400090000000a646174612e6672616d6500000402000000010004000900000009726f772e6e616d657300"
    "00000d0000000280000000fffffffc000000fe"
)


@pytest.mark.skipif(sys.platform == "win32", reason="TZ does not set the zone")
def test_rs_times_with_no_zone_are_on_their_own_day_in_summer_and_in_winter(read, monkeypatch):
    monkeypatch.setenv("TZ", "Europe/Berlin")
    when = read(TIMES_FROM_R, "times.rds").when.dt.strftime("%m-%d %H:%M").tolist()
    assert when == ["01-15 00:30", "07-15 00:30", "01-15 23:30", "07-15 23:30"]


def test_a_portable_file_needs_no_encoding(tmp_path):
    pyreadstat.write_por(pd.DataFrame({"X": [1.0, 2]}), str(path := tmp_path / "table.por"))
    with pytest.raises(bm.ModelError, match=r"encoding= has no meaning for table\.por\. Leave it out"):
        bm.read_table(path, encoding="cp1252")
    assert bm.read_table(path).X.tolist() == [1, 2]


def test_a_nul_in_a_cell_is_left_out_and_a_binary_file_is_refused(read):
    with pytest.warns(bm.DataWarning, match="NUL characters on line 3"):
        table = read(b"site,x\nnorth,1.5\nsouth\x00,2.5\nnorth,3\n")
    assert table.to_dict("list") == {"site": ["north", "south", "north"], "x": [1.5, 2.5, 3]}
    with pytest.raises(bm.DataError, match="not a text table"):
        read(bytes(range(128)) * 4)


@pytest.mark.parametrize(
    "simulate",
    [
        lambda: bm.simulate_regression(5, n=30, seed=1),
        lambda: bm.simulate_pooled(2, pools=10, error_sd=0.1, seed=1),
        lambda: bm.simulate_pooled_exposure(pools=30, seed=1),
        lambda: bm.simulate_labs(people=40, reassays=10, seed=1),
        lambda: bm.simulate_matched_labs(sets=30, seed=1),
        lambda: bm.simulate_captures(size=50, seed=1).data,
    ],
)
@pytest.mark.filterwarnings("error")
def test_a_simulated_table_can_be_written_as_parquet(tmp_path, simulate):
    table = simulate()
    attrs = dict(table.attrs)
    for written in (table, table[::2].assign(extra=1)):
        written.to_parquet(tmp_path / "table.parquet")
        pd.testing.assert_frame_equal(written, pd.read_parquet(tmp_path / "table.parquet"))
    assert table.attrs == attrs
