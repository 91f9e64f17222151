"""Bad input, unusual but valid input, and changes that must change no conclusion."""

import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import bayesme as bm
from tests.support import assert_near_truth

DATA = bm.simulate_matched_labs(
    studies=3, sets=50, controls=2, reassays=60, shift_sd=0, slope_sd=0, set_variance=0.3, seed=1
)
MODEL = DATA.attrs["model"] | {"formula": "y ~ x + w", "latent": "normal"}
FIRST = DATA.study == 1


def build(data=DATA, **options):
    return bm.LabCalibration(data=data, **MODEL | options)


def estimates(data=DATA, method="exact", **options):
    return build(data, **options).fit(method, seed=1).summary()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (
            {"data": DATA.assign(age=DATA.set), "formula": "y ~ x + w + age", "exposure_model": None},
            "'age' is constant within every matched set",
        ),
        ({"data": pd.concat([DATA] * 20).assign(set=1)}, r"at most 500 members.*C\(set\)"),
        ({"cuts": [3, 30]}, "cut at 30 lies outside the readings"),
        (
            {"data": DATA.assign(x=DATA.x.mask(DATA.index == 7, 0).abs()), "transform": "log", "latent": None},
            "'x' is zero or negative in row 7",
        ),
        ({"data": DATA.assign(reference=np.nan)}, "too few reference readings"),
        ({"reference": None}, "reference= is not given"),
        ({"data": DATA.assign(reference=DATA.x)}, "copy of the other"),
        ({"data": DATA.assign(x=DATA.x.mask(DATA.index == 0))}, "'x' is empty in row 0.*missing='drop'"),
        ({"data": DATA.assign(y=DATA.y.map({1: "ill", 0: "well"}))}, "not clear which is the event"),
        ({"data": DATA.assign(study=DATA.study.map({1: "a", 2: "A", 3: "b"}))}, "differ only in case"),
        ({"matched_set": "y"}, "No set in 'y' has both|at most 500"),
        ({"study": "Study"}, "Did you mean 'study'"),
    ],
)
def test_bad_data(options, words):
    with pytest.raises(bm.DataError, match=words):
        build(**options)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"cuts": [3.5, 2.5]}, "cuts must rise"),
        ({"cuts": "tertiles"}, "list of the numbers"),
        ({"cuts": [3], "formula": "y ~ I(x**2)"}, "plain name"),
        ({"transform": "sqrt"}, "valid ones are 'log'"),
        ({"formula": "y ~ x + reference"}, "holds the reference readings"),
        ({"exposure_model": "~ w + y"}, "cannot use 'y'"),
    ],
)
def test_bad_models(options, words):
    with pytest.raises(bm.ModelError, match=words):
        build(**options)


@pytest.mark.parametrize(
    ("options", "warning", "words"),
    [
        ({"data": DATA.drop([0, 4, 5])}, bm.DataWarning, "2 of 150 matched sets have no case or no control"),
        ({"data": DATA.assign(x=DATA.x.mask(FIRST, DATA.x * 2.5))}, bm.AssumptionWarning, "other units.*'1'.*lab_bias"),
        (
            {"data": DATA.assign(x=DATA.x + FIRST), "lab_bias": False},
            bm.AssumptionWarning,
            r"'1' reads \+.*lab_bias=True",
        ),
        ({"exposure_model": "~ 1"}, bm.AssumptionWarning, "exposure_model leaves out 'w'"),
    ],
)
def test_warnings_when_built(options, warning, words):
    with pytest.warns(warning, match=words):
        build(**options)


@pytest.mark.parametrize("matched_set", ["set", None])
@pytest.mark.filterwarnings("ignore::bayesme.ConvergenceWarning")
def test_separation_is_flagged(matched_set):
    data = DATA.assign(rare=(DATA.y == 1) & (DATA.index < 20))
    with pytest.warns(bm.SeparationWarning, match="'rare'"):
        build(data, formula="y ~ x + rare", exposure_model=None, matched_set=matched_set).fit("naive")


def test_methods_that_do_not_apply_say_why():
    assert build(cuts=[3]).methods == ("bayes", "mle", "naive", "exact", "cutoff", "full")
    with pytest.raises(bm.ModelError, match="Give cuts="):
        build().fit("cutoff")
    with pytest.raises(bm.ModelError, match="method that estimates the labs' errors"):
        build().fit("naive").labs()


@pytest.mark.thorough
def test_a_study_with_no_reassays_borrows_from_the_others():
    model = build(DATA.assign(reference=DATA.reference.mask(FIRST)))
    assert "rests on the other studies" in str(model)
    with pytest.raises(bm.ModelError, match="study '1' has fewer than three"):
        model.fit("full")
    row, full = model.fit(seed=1, draws=250).summary().loc["lab_sd[1]"], estimates(method="mle").loc["lab_sd[1]"]
    assert row.lower < full.estimate < row.upper


def test_known_lab_errors_need_no_reference():
    known = {f"lab_sd[{j}]": 0.5 for j in (1, 2, 3)}
    found = estimates(method="mle", reference=None, priors=known)
    assert found.lower["x"] < np.log(2) < found.upper["x"]


def test_text_labels_and_ids_that_restart():
    data = DATA.assign(set=DATA.set % 50, study="s" + DATA.study.astype(str), y=DATA.y.map({1: "Case", 0: "control"}))
    np.testing.assert_allclose(estimates(data), estimates())
    assert "the event is 'case'" in str(build(data))


@pytest.mark.slow
def test_a_large_set_is_stable():
    data = bm.simulate_matched_labs(
        studies=1, sets=6, cases=60, controls=200, reassays=400, shift_sd=0, slope_sd=0, set_variance=0.5, seed=1
    )
    for cuts in (None, [3.0]):
        joint, two_step = (
            estimates(data, method, cuts=cuts).iloc[0] for method in ("mle", "cutoff" if cuts else "approximate")
        )
        assert abs(joint.estimate - two_step.estimate) < (3 if cuts else 1) * joint.sd


@pytest.mark.thorough
@given(st.integers(0, 1000), st.sampled_from(["mle", "exact", "full", "two_stage"]))
def test_order_and_labels_change_nothing(seed, method):
    shuffled = DATA.sample(frac=1, random_state=seed).assign(set=lambda data: data.set * 7 % 151, study=4 - DATA.study)
    np.testing.assert_allclose(estimates(shuffled, method).loc["x"], estimates(method=method).loc["x"], rtol=2e-3)


@pytest.mark.thorough
@given(st.floats(-4, 4), st.sampled_from(["mle", "exact", "internalized"]), st.booleans())
def test_units_change_no_conclusion(power, method, lab_bias):
    options = {"method": method, "lab_bias": lab_bias and method == "exact"}
    data = DATA.assign(x=DATA.x * 10**power, reference=DATA.reference * 10**power, w=DATA.w / 10**power + 5)
    np.testing.assert_allclose(
        estimates(data, **options).loc["x"] * 10**power, estimates(**options).loc["x"], rtol=0.02
    )


def test_with_no_reassays_and_known_errors_the_two_step_methods_have_standard_errors():
    data = bm.simulate_labs(studies=2, people=400, reassays=0, error_variance=(2, 2), seed=1)
    model = bm.LabCalibration(
        data=data, **data.attrs["model"], priors=dict.fromkeys(["lab_sd[1]", "lab_sd[2]"], 2**0.5)
    )
    exact, joint = (model.fit(method).summary().sd[["x[3]", "true_sd"]] for method in ("exact", "mle"))
    np.testing.assert_allclose(exact, joint, rtol=0.15)
    with pytest.raises(bm.ModelError, match="ratio for each category"):
        model.fit("naive").ratios(per={"x": 10})


@pytest.mark.thorough
def test_a_study_of_more_varied_people_is_not_taken_for_a_noisy_lab():
    rng, study = np.random.default_rng(1), np.repeat([1, 2], 1000)

    def fit(spread, method="mle", **options):
        true = rng.normal(0, np.where(study == 2, spread, 1))
        local, reference = rng.normal(true, 0.4, (2, len(true)))
        data = {"y": 1 * (rng.logistic(true / 2) > 0), "x": local, "study": study}
        data["reference"] = np.where(np.arange(len(true)) % 25 == 0, reference, np.nan)
        return bm.LabCalibration("y ~ x", data, exposure="x", reference="reference", study="study", **options).fit(
            method, seed=1
        )

    assert not fit(1).warnings
    assert_near_truth(fit(1.5, "bayes"), {"lab_sd[2]": 0.4, "x": 0.5})
    with pytest.warns(bm.BayesmeWarning) as caught:
        fit(1.5, latent=bm.TrueValue("normal", sd="~ 1"))
    assert any(re.search("in study '?2'?, where the fit implies.*same SD", str(own.message)) for own in caught)


def test_a_lab_that_reads_high_is_allowed_for_but_by_the_published_methods():
    shifted = DATA.assign(x=DATA.x + FIRST)
    chosen = build(data=shifted, lab_bias=None)
    assert chosen.priors.equals(build(data=shifted, lab_bias=True).priors)
    assert "lab_bias=True (chosen" in repr(chosen)
    with pytest.warns(bm.AssumptionWarning, match="lab_bias=True"):
        tables = [model.fit("approximate").summary() for model in (chosen, build(data=shifted, lab_bias=False))]
    pd.testing.assert_frame_equal(*tables, rtol=1e-4)
