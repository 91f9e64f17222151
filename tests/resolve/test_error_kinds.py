"""What is refused, what is warned of, and that the advice leads to the right answer."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest

import bayesme as bm
from bayesme.studies.repeats import build
from evidence.kinds import study
from tests.cases.error_kinds import people
from tests.engine.test_error_kinds import trapping
from tests.support import assert_near_truth

BETA = bm.Prior("Beta", alpha=16, beta=4)


def model(errors, formula="yes ~ x + c + z", data=None, **more):
    return bm.ErrorRegression(
        formula,
        people().dropna(subset=["x", "c"]) if data is None else data,
        errors=errors,
        **{"family": "bernoulli", **more},
    )


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: bm.Misclassified(80, 90), "For 80%, write 0.8"),
        (lambda: bm.Misclassified(0.2, 0.1), "no more than 1"),
        (lambda: bm.Misclassified(matrix=[[0.9, 0.2], [0.1, 0.8]]), "transpose it"),
        (lambda: bm.Misclassified(0.9, matrix=np.eye(2)), "one or the other"),
        (lambda: bm.Misclassified(matrix=[[BETA, 0], [0, 1]]), "use priors="),
        (lambda: bm.Systematic(slope=0.5), "nothing identifies 'mean' and 'sd'"),
        (lambda: bm.Systematic(unbiased=["u1"]), "two or more"),
        (lambda: bm.Classical(1, scale="sqrt"), "scale is 'log'"),
        (lambda: bm.Classical(1, depends_on="case"), "must be a formula"),
        (lambda: bm.Classical(validation=people()), "ValidationStudy"),
        (lambda: model({"c": bm.Misclassified()}), "Nothing identifies the sensitivity and specificity"),
        (
            lambda: model(
                {"c": bm.Misclassified(validation="v")},
                data=people().assign(x=people().u1, v=people().c_gold.where(people().c == 1)),
            ),
            "do not cover every category",
        ),
        (
            lambda: model({"c": bm.Misclassified(0.9, 0.9, depends_on="~ yes")}),
            r"Nothing identifies 'sensitivity_log_odds_ratio\[c, yes\]'",
        ),
        (lambda: model({"x": bm.Classical(0.3, depends_on="~ yes")}), r"priors=\{'error_shift\[x, yes\]'"),
        (lambda: model({"x": bm.Classical(0.3, depends_on="~ c"), "c": bm.Misclassified(0.9, 0.9)}), "which has error"),
        (
            lambda: model(
                {"x": bm.Classical(validation="gold", depends_on="~ I(number**2)")}, "number ~ x", family="gaussian"
            ),
            "straight line only",
        ),
        (
            lambda: model(
                {"x": bm.Classical(validation="gold", depends_on="~ time")}, "Surv(time, event) ~ x", family="cox"
            ),
            "only as event",
        ),
        (lambda: model({"three": bm.Misclassified(0.9, 0.9)}, "yes ~ three"), "Give matrix="),
        (
            lambda: model({"three": bm.Misclassified(matrix=np.eye(2))}, "yes ~ three"),
            "its categories are 'a', 'b' and 'c'",
        ),
        (lambda: model({"three": bm.Misclassified(matrix=np.eye(3)[::-1])}, "yes ~ three"), "rows are true categories"),
        (lambda: model({"three": bm.Misclassified(validation="c_gold")}, "yes ~ three"), "alike in both"),
        (lambda: model({"three": bm.Classical(1)}, "yes ~ three"), "use bm.Misclassified"),
        (lambda: model({"x": bm.Misclassified(0.9, 0.9)}), "use Classical or Systematic"),
        (lambda: model({"c": bm.Misclassified(0.9, 0.9, positive="yes")}), "positive= must be one of"),
        (lambda: model({"c": bm.Misclassified(1, 1, validation="c_gold")}), "rule out"),
        (
            lambda: model(
                {"c": bm.Misclassified(validation="v")},
                data=people().assign(x=people().u1, c=people().c2, v=1 - people().c2),
            ),
            "mostly the opposite",
        ),
        (lambda: model({"c": bm.Misclassified(0.9, 0.9)}, latent="normal"), "is a category"),
        (lambda: model({"z": bm.Classical(0.3, scale="log")}), "needs positive values"),
        (lambda: model({"x": bm.Classical(0.3, scale="log")}, latent="normal"), "use 'lognormal'"),
        (lambda: model({"x": bm.Classical(0.3, limit=50)}), "same units|constant"),
        (lambda: model({"x": bm.Classical(0.3, limit="yes")}), "looks like a flag"),
        (
            lambda: model({"x": bm.Systematic(bm.ValidationStudy(people()[["gold"]], "gold"))}),
            "ValidationStudy of 'x' uses 'x'",
        ),
        (lambda: model({"yes": bm.Classical(0.3)}), "needs family='gaussian'"),
        (lambda: model({"yes": bm.Berkson(0.3)}), "must be Classical, Systematic or Misclassified"),
        (lambda: model({"n": bm.Misclassified(0.9, 0.9)}, "n ~ z"), "family='ordinal' or 'multinomial'"),
        (lambda: model({"exact": bm.Classical(0.3)}, "log(exact) ~ z", family="gaussian"), "with scale='log'"),
        (
            lambda: bm.PooledRegression(
                "y ~ x1", bm.simulate_pooled(2, seed=1), pool="pool", error=bm.Classical(0.1, limit=1)
            ),
            "to the model itself",
        ),
    ],
)
@pytest.mark.filterwarnings("ignore::bayesme.BayesmeWarning")
def test_refusals(make, words):
    with pytest.raises((bm.ModelError, bm.DataError), match=words):
        make()


def test_what_only_a_prior_identifies_says_so_and_has_no_maximum():
    data = study(1, "misclassified, known", 300)
    uncertain = build(data).update(errors={"x": bm.Misclassified(bm.Prior("Beta", alpha=160, beta=40), 0.9)})
    assert uncertain.methods == ("bayes", "naive")
    assert "does not identify sensitivity[x]" in " ".join(repr(uncertain.fit(seed=1, draws=250)).split())


def test_a_known_dependence_needs_no_validation():
    data = study(1, "differential", 2000)
    known = build(data).update(errors={"x": bm.Classical(0.6, depends_on="~ y")}, priors={"error_shift[x, y]": 0.4})
    assert_near_truth(known.fit("mle"), {"x": 1})


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("kind", "error", "advice"),
    [
        ("misclassified, differential", bm.Misclassified, "~ y"),
        ("differential", bm.Classical, "~ y"),
        ("systematic, validation", bm.Systematic, "~ z"),
    ],
)
def test_a_dependence_that_the_validated_rows_show_is_allowed_for(kind, error, advice):
    right = build(data := study(1, kind, 3000))
    chosen = right.update(errors={"x": error(validation="gold")})
    assert chosen.priors.equals(right.priors)
    assert f"depends_on={advice!r} (chosen from the data)" in " ".join(repr(chosen).split())
    assert_near_truth(chosen.fit("mle"), data.attrs["truth"])
    with pytest.warns(bm.AssumptionWarning, match=re.escape(f"depends_on={advice!r}")):
        plain = right.update(errors={"x": error(validation="gold", depends_on="~ 1")})
    if advice == "~ y":
        with (
            pytest.warns(bm.AssumptionWarning, match="With no model of the error"),
            pytest.warns(bm.AssumptionWarning, match="related to the outcome"),
        ):
            as_published = [model.fit("calibration").summary() for model in (chosen, plain)]
        np.testing.assert_allclose(*(table.loc["x"] for table in as_published), rtol=1e-3)


def test_two_phase_validation_raises_no_false_alarm_and_warns_of_calibration():
    fits = [build(study(seed, "misclassified, two-phase validation", 3000)) for seed in range(3)]
    assert_near_truth(fit := fits[0].fit("mle"), {"x": 1, "sensitivity[x]": 0.8, "specificity[x]": 0.9})
    assert "which the validated rows test at" in " ".join(repr(fit).split())
    with pytest.warns(bm.AssumptionWarning, match="chosen by their outcome"):
        fits[0].fit("calibration")


def test_a_line_under_classical_error_is_named_systematic():
    with pytest.warns(bm.AssumptionWarning, match="bm.Systematic"):
        build(study(1, "systematic, validation")).update(
            errors={"x": bm.Classical(validation="gold", depends_on="~ z")}
        )


@pytest.mark.parametrize("filler", [0.7, 0.35, 0.0])
def test_readings_that_pile_up_are_named_censored(filler):
    right = build(data := study(1, "limit alone")).update(formula="y ~ x + z")
    filled = data.assign(x=data.x.where(data.x > 0.7, filler))
    with pytest.warns(bm.AssumptionWarning, match="pile up.*limit="):
        right.update(data=filled, errors={"x": bm.Classical(sd=0)})
    chosen, given = (right.update(data=filled, errors={"x": bm.Classical(sd=0.05, limit=own)}) for own in (None, 0.7))
    expected = given.fit("mle").summary().loc["x"]
    assert chosen.fit("mle").summary().estimate["x"] == pytest.approx(expected.estimate, abs=0.05 * expected.sd)


def test_the_scale_of_the_replicates_is_named():
    right = build(study(1, "multiplicative"))
    with pytest.warns(bm.AssumptionWarning, match="Pass scale='log'"):
        right.update(errors={"x": bm.Classical("~ 1", replicates=["x1", "x2"])}, latent="lognormal")
    rng = np.random.default_rng(1)
    x = 2 + rng.lognormal(size=400)
    added = pd.DataFrame(
        {"y": rng.integers(2, size=400), "z": rng.normal(size=400), "x1": rng.normal(x, 0.4), "x2": rng.normal(x, 0.4)}
    )
    with pytest.warns(bm.AssumptionWarning, match="Leave scale= out"):
        right.update(data=added, latent="lognormal")


def test_probabilities_that_the_data_contradict():
    counts = pd.DataFrame({"y": [1, 1, 0, 0], "x": [1, 0, 1, 0], "n": [40, 160, 16, 384]})
    with pytest.warns(bm.IdentificationWarning, match="Only 4.0% of the readings of 'x' are '1' where y is 0"):
        model({"x": bm.Misclassified(0.9, 0.95)}, "y ~ x", counts, frequency="n")


def test_two_readings_need_a_prevalence_that_varies():
    errors, data = {"x": bm.Misclassified(replicates=["x1", "x2"])}, study(1, "misclassified, three readings", 2000)
    assert_near_truth(build(data).update(errors=errors).fit("mle"), {"x": 1, "sensitivity[x]": 0.8})
    with pytest.warns(bm.IdentificationWarning, match="hardly does"):
        model(errors, "y ~ x", data.assign(y=np.resize([0, 1], 2000)))


def test_different_tests_get_their_own_accuracy():
    data = study(1, "misclassified, three readings", 2000)
    # Dropping half of its positives gives the third test a sensitivity of 0.4.
    fit = build(data).update(data=data.assign(x3=data.x3 * np.resize([0, 1], 2000))).fit("mle")
    assert_near_truth(fit, {"x": 1, "sensitivity[x]": 0.8, "sensitivity_log_odds_ratio[x, x3]": np.log(4 / 6 / 4)})


@pytest.mark.parametrize(
    ("labels", "clear"),
    [
        (("unexposed", "exposed"), True),
        (("never", "current"), True),
        (("non-smoker", "smoker"), True),
        (("m", "f"), False),
    ],
)
def test_which_label_is_positive(labels, clear):
    plain = build(data := study(1, "misclassified, known", 200))
    relabelled = data.assign(x=data.x.map(dict(enumerate(labels))))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        other = plain.update(data=relabelled)
    assert ["positive=" in str(own.message) for own in caught] == [True] * (not clear)
    other = other if clear else plain.update(data=relabelled, errors={"x": bm.Misclassified(0.8, 0.9, positive="f")})
    assert other.fit("mle").log_likelihood == pytest.approx(plain.fit("mle").log_likelihood)


def test_a_sex_that_was_copied_down_an_animals_rows_counts_once():
    log = trapping()[0].assign(sex=lambda own: own.groupby("id").sex.transform("first"))

    def fitted(rows, error):
        captures = bm.Captures.from_long(rows, animal="id", occasion="occasion", occasions=5)
        return bm.CaptureRecapture("~ sex", captures, errors={"sex": error}).fit("mle").log_likelihood

    known = bm.Misclassified(0.85, 0.85)
    assert fitted(log, known) == pytest.approx(fitted(log.assign(sex=log.sex.mask(log.id.duplicated())), known))
    with pytest.raises(bm.ModelError, match=r"Nothing identifies.*only if some disagree"):
        fitted(log, bm.Misclassified())
