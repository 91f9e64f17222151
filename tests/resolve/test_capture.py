"""The five layouts, bad input, and changes that must change no conclusion."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bayesme as bm

Captures = bm.Captures
MICE = bm.datasets.load("deer_mice")
DAYS = [f"day{t}" for t in range(1, 7)]
WIDE = MICE.drop(columns="ch").join(pd.DataFrame(MICE.ch.map(lambda word: list(map(int, word))).tolist(), columns=DAYS))
LONG = WIDE.reset_index(names="id").melt(["id", "sex", "age", "weight"], var_name="day").query("value == 1")
LOG = bm.simulate_captures(size=200, measured=0.8, seed=1).data


def long(data=LONG, **options):
    return Captures.from_long(data, animal="id", occasion="day", **options)


def inp(folder, text, **options):
    (folder / "study.inp").write_bytes(text.encode() if isinstance(text, str) else text)
    return Captures.from_inp(folder / "study.inp", **options)


@pytest.mark.thorough
@pytest.mark.parametrize("method", ["naive", "cs", "mle", "bayes"])
def test_the_five_layouts_give_one_answer(tmp_path, method):
    MICE.to_csv(tmp_path / "mice.csv", index=False)
    lines = [
        f"/* {i} */ {m.ch} {int(m.sex == 'female')} {int(m.sex == 'male')} {m.weight};" for i, m in MICE.iterrows()
    ]
    marked = inp(tmp_path, "\r\n".join(lines), groups=["female", "male"], covariates=["weight"])
    layouts = [
        Captures.from_strings(tmp_path / "mice.csv"),
        Captures.from_wide(WIDE, occasions=DAYS),
        Captures.from_counts(MICE.assign(k=MICE.ch.str.count("1")), count="k", occasions=6),
        long(LONG.assign(weight=LONG.weight.mask(LONG.id.duplicated())).sample(frac=1, random_state=0)),
        marked,
    ]
    models = [
        bm.CaptureRecapture(
            f"~ weight + {'group' if own is marked else 'sex'}", own, errors={"weight": bm.Classical(sd=1)}
        )
        for own in layouts
    ]
    first, *others = (model.fit(method, seed=1).summary().iloc[:, :4] for model in models)
    for other in others:
        np.testing.assert_allclose(other, first, rtol=1e-4)


def test_captures_print_what_is_checked_first():
    text = " ".join(str(long()).split())
    for words in (
        "38 animals, 6 occasions, 120 captures",
        "caught 15 20 16 19 25 25",
        "animals 9 6 7 6 6 4",
        "weight: 1-6",
    ):
        assert words in text


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (
            lambda: Captures.from_strings({"ch": ["0101", "011", "0110"]}),
            "row 1.*'011' has 3 occasions, where others have 4",
        ),
        (lambda: Captures.from_strings({"ch": ["0101", "0000"]}), "row 1.*no capture"),
        (lambda: Captures.from_strings({"ch": ["0101", "0201"]}), "other than 0 and 1"),
        (lambda: Captures.from_strings({"ch": ["0101", "0.01"]}), "a dot, MARK's sign"),
        (lambda: Captures.from_strings({"ch": [101, 11, 1100]}), "lost their leading zeros.*occasions="),
        (lambda: Captures.from_strings({"ch": ["101", "11", "1100"]}), "lost their leading zeros"),
        (lambda: Captures.from_strings({"ch": [1.01e17, 11.0]}, occasions=18), "rounded"),
        (lambda: Captures.from_strings({"ch": ["01", "11"], "n": [2, -1]}, frequency="n"), "row 1.*loss on capture"),
        (lambda: Captures.from_strings({"ch": ["1", "1"]}), "single occasion"),
        (
            lambda: Captures.from_wide(WIDE.assign(day2=WIDE.day2.mask(WIDE.index == 3)), occasions=DAYS),
            "'day2' is empty in row 3.*not a zero",
        ),
        (lambda: Captures.from_wide(WIDE.assign(day2=WIDE.day2 * 2), occasions=DAYS), "'day2' must be 0 or 1"),
        (lambda: Captures.from_wide(WIDE, occasions=DAYS[:2]), "no capture in rows"),
        (lambda: Captures.from_counts({"k": [1, 7]}, count="k", occasions=6), r"from 1 to 6.*row 1 \(7\)"),
        (lambda: long(LONG.assign(day=LONG.day.map(dict(zip(DAYS, "abcdef", strict=True))))), "order of the occasions"),
        (lambda: long(occasion_data={"rain": [1, 2]}), "2 rows for 6 occasions"),
        (
            lambda: bm.CaptureRecapture("~ weight", long(LONG.assign(weight=LONG.weight + (LONG.day == "day6")))),
            "'weight'.*differs between the rows.*errors=",
        ),
        (
            lambda: bm.CaptureRecapture("~ 1", Captures.from_strings({"ch": ["01", "10", "10"]})),
            "No animal was recaptured",
        ),
        (
            lambda: bm.CaptureRecapture(
                "~ weight", Captures.from_strings(MICE.assign(weight=MICE.weight.mask(MICE.index == 2)))
            ),
            r"animals 2.*Classical\(sd=0\)",
        ),
        (lambda: bm.CaptureRecapture("~ weight", long(), errors={"weight": bm.Classical()}), "copied down"),
        (lambda: bm.CaptureRecapture("~ wieght", long()), "Did you mean 'weight'"),
        (lambda: bm.CaptureRecapture("~ rain", long(occasion_data={"rain": range(6)}), time=True), "one or the other"),
        (lambda: bm.CaptureRecapture("~ 1", MICE), "must be a Captures"),
    ],
)
def test_bad_data(build, words):
    with pytest.raises(bm.DataError, match=words):
        build()


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("011 1;\n/* two\nlines */ 01 1;", "line 3.*2 occasions"),
        ("011 1;\n0.1 1;", "line 2.*a dot"),
        ("011 1;\n\n101 -1;", "line 3.*lost on capture"),
        ("011 1\n101 1;", "line 1.*missing semicolon"),
        ("011 1;\n101 1", "line 2.*semicolon"),
        ("011 1;\n/* open 101 1;", "line 2.*never closed"),
        ("011 1 0;", "line 1.*groups="),
        ("011 1.5;", "line 1.*whole number"),
        ("/* nothing */", "holds 0 animals"),
        ("011 999999999;", "must hold from 1"),
    ],
)
def test_an_inp_error_names_its_line(tmp_path, text, words):
    with pytest.raises(bm.DataError, match=words):
        inp(tmp_path, text)


records = st.lists(
    st.tuples(
        st.from_regex(r"[01]{2}1[01]", fullmatch=True), st.integers(0, 3), st.integers(1, 3), st.floats(-1e3, 1e3)
    ),
    min_size=1,
)
gaps = st.sampled_from([" ", "\t", "\r\n", "\r", " /* é; 1 */ ", "/*\n*/"])


@pytest.mark.thorough
@settings(max_examples=40)
@given(records, gaps, st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]))
def test_an_inp_file_reads_the_same_however_it_is_spaced(tmp_path_factory, rows, gap, encoding):
    text = gap.join(gap.join(map(str, row)) + gap + ";" for row in rows)
    captures = inp(tmp_path_factory.mktemp("inp"), text.encode(encoding), groups=["a", "b"], covariates=["x"])
    expected = [
        (word, group, x) for word, *counts, x in rows for group, n in zip("ab", counts, strict=True) for _ in range(n)
    ]
    words = captures.histories.astype(str).agg("".join, axis=1)
    assert list(zip(words, captures.data.group, captures.data.x, strict=True)) == expected


@settings(max_examples=60)
@given(st.text("01 .;/*-\nx", max_size=40))
def test_any_inp_text_is_read_or_refused_clearly(tmp_path_factory, text):
    try:
        assert inp(tmp_path_factory.mktemp("inp"), f"{text}\n011 1;").counts.min() >= 1
    except bm.DataError as error:
        message = str(error)
    else:
        return
    assert "line" in message or "occasion" in message


def test_time_needs_histories_and_other_methods_say_why_not():
    counts = Captures.from_counts({"k": [1, 2, 1]}, count="k", occasions=3)
    with pytest.raises(bm.ModelError, match="time=True needs to know when"):
        bm.CaptureRecapture("~ 1", counts, time=True)
    with pytest.raises(bm.ModelError, match="same on every occasion"):
        noisy(behaviour=True).fit("cs")
    continuous = noisy(LOG.assign(z=np.sin(LOG.id)))
    with pytest.raises(bm.ModelError, match=r"cells=.*share='logistic'"):
        continuous.fit("ipwcs")
    assert continuous.fit("ipwcs", share="logistic").summary().estimate["N"] > 100


def test_occasions_by_date_with_empty_ones_and_a_second_capture():
    log = pd.DataFrame(
        {
            "id": ["007", "7", "007", "007"],
            "day": ["2024-05-10", "2024-05-02", "2024-05-02", "2024-05-02"],
            "x": [1.0, 2, 3, 4],
        }
    )
    with pytest.warns(bm.DataWarning, match="'007' and '7', which were taken as different"):
        captures = long(log, occasions=["2024-05-03"])
    log["id"] = ["a", "b", "a", "a"]
    assert captures.histories.to_numpy().tolist() == [[1, 0, 1], [1, 0, 0]]
    assert captures.data.x.count() == 4
    with pytest.warns(bm.DataWarning, match=r"No row has 'day' 3.*occasions=\[3\]"):
        long(log.assign(day=[1, 2, 4, 4]))
    with pytest.warns(bm.DataWarning, match="frequency='freq'"):
        Captures.from_strings({"ch": ["01", "11"], "freq": [3, 1]})


def noisy(log=LOG, **options):
    captures = Captures.from_long(log, animal="id", occasion="occasion")
    return bm.CaptureRecapture("~ x + z", captures, **{"errors": {"x": bm.Classical()}} | options)


methods = st.sampled_from(["mle", "ipw", "ipwcs"])


@pytest.mark.thorough
@given(st.integers(0, 1000), st.floats(-4, 4), methods)
def test_order_labels_and_units_change_no_conclusion(seed, power, method):
    changed = LOG.sample(frac=1, random_state=seed).assign(
        id=lambda log: "a" + (log.id * 7 % 211).astype(str), x=(LOG.x + 20) * 10**power
    )
    ours, plain = (noisy(log).fit(method).summary() for log in (changed, LOG))
    np.testing.assert_allclose(ours.loc["N"], plain.loc["N"], rtol=2e-3)
    np.testing.assert_allclose(ours.loc["x"] * 10**power, plain.loc["x"], rtol=2e-3)


@pytest.mark.thorough
def test_a_vanishing_error_gives_huggins_slopes():
    """Huggins assumes nothing of the covariate's distribution, so the two agree only within sampling error."""
    log = LOG.assign(x=LOG.x_true)
    exact, tiny, naive = (
        noisy(log, errors={"x": bm.Classical(sd=sd)}).fit(method).summary()
        for sd, method in ((0, "mle"), (1e-5, "mle"), (0, "naive"))
    )
    np.testing.assert_allclose(tiny, exact, rtol=2e-3)
    assert abs(exact.estimate["x"] - naive.estimate["x"]) < 0.5 * naive.sd["x"]
