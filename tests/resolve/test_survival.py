"""The ways in which times and events are written, and what is refused."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bayesme as bm
from evidence.cohorts import cohort

DATA = cohort(3, 150, 0.6)
DATA = DATA.assign(time=np.ceil(DATA.time * 365), start=pd.Timestamp("2001-05-17") + pd.to_timedelta(DATA.index, "D"))
DATA = DATA.assign(exit=DATA.start + pd.to_timedelta(DATA.time, "D"), site=DATA.index % 3)
NOISY = {"x": bm.Classical(sd=0.5)}


def model(outcome="Surv(time, event)", terms="x + z", options=None, **changes):
    return bm.ErrorRegression(f"{outcome} ~ {terms}", DATA.assign(**changes), errors=NOISY, **options or {})


@pytest.mark.parametrize(
    ("outcome", "changes", "said"),
    [
        ("Surv(time, event)", {"event": DATA.event + 1}, "event = 2, and 1 is censored"),
        ("Surv(time, event)", {"event": DATA.event == 1}, "event = 1"),
        ("Surv(time, event)", {"event": DATA.event.map({0: "No", 1: "Yes"})}, "the event is 'yes'"),
        ("Surv(time, event)", {"event": DATA.event.map({0: "alive", 1: "dead"})}, "the event is 'dead'"),
        (
            "Surv(time, `how it ended` == 'ill')",
            {"how it ended": np.where(DATA.event, "ill", DATA.site.astype(str) + "a")},
            "== 'ill'",
        ),
        ("Surv(time=time / 365.25, event=event)", {}, "event = 1"),
        ("Surv(0, time, event)", {}, "event = 1"),
        ("Surv(exit - start, event)", {}, "in days"),
        ("Surv((exit - start) / 7, event)", {"exit": DATA.exit.dt.strftime("%Y-%m-%d")}, "event = 1"),
        ("Surv(time, event)", {"time": DATA.exit - DATA.start}, "in days"),
    ],
)
def test_every_spelling_gives_one_fit(outcome, changes, said):
    own = model(outcome, **changes)
    pd.testing.assert_frame_equal(own.fit("naive").summary(), model().fit("naive").summary())
    assert said in " ".join(str(own).split())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"time": DATA.time * (DATA.index != 4)}, "'time' is zero or negative in row 4"),
        (
            {"outcome": "Surv(entry, time, event)", "entry": DATA.time * (DATA.index == 7)},
            "'entry' is not before 'time' in row 7",
        ),
        ({"event": DATA.event * DATA.site}, "holds 0, 1 and 2.*event == 2.*competing"),
        ({"event": np.where(DATA.event, "ill", "well")}, r"Surv\(time, event == "),
        ({"event": 0}, "no events"),
        ({"terms": "x + strata(site)", "event": DATA.event * (DATA.site != 1)}, r"no events in '1' of strata\(site\)"),
        ({"terms": "x + strata(clinic)"}, "'clinic', which is not a column"),
        ({"terms": "x + strata(site) + strata(z)"}, "one strata"),
        ({"terms": "x + strata(start)"}, "150 strata"),
        ({"terms": "0 + x"}, "place of an intercept"),
        ({"terms": "x + frailty(site)"}, r"\(1 \| site\)"),
        ({"outcome": "Surv(exit, event)"}, "is a date"),
        ({"outcome": "Surv(time)"}, r"Surv\(time, event\)"),
        ({"outcome": "time", "terms": "x + strata(site)"}, "or an outcome such as Surv"),
        ({"outcome": "time", "options": {"family": "cox"}}, "needs a time and an event"),
        ({"options": {"family": "gaussian"}}, "'cox' and 'weibull'"),
    ],
)
def test_bad_input_gets_a_clear_message(arguments, message):
    with pytest.raises((bm.DataError, bm.ModelError), match=message):
        model(**arguments)


def test_a_category_with_no_events_has_no_hazard_ratio():
    with pytest.warns(bm.SeparationWarning, match=r"'C\(site\)\[T.1\]'.*no events in one category"):
        model(terms="x + C(site)", event=DATA.event * (DATA.site != 1)).fit("naive")


@pytest.mark.thorough
@settings(max_examples=4)
@given(st.sampled_from(["cox", "weibull"]), st.sampled_from([1e-6, 86_400]), st.integers(0, 100))
@pytest.mark.filterwarnings("ignore::bayesme.AssumptionWarning")
def test_the_unit_of_time_and_the_order_of_rows_change_nothing_but_the_intercept(family, unit, seed):
    first = model(terms="x + z + strata(site)", options={"family": family})
    second = first.update(data=DATA.assign(time=DATA.time * unit, z=DATA.z + 2000).sample(frac=1, random_state=seed))
    ours, theirs = (own.fit("mle").summary().filter(regex="^[xz]$|shape", axis=0) for own in (first, second))
    pd.testing.assert_frame_equal(ours, theirs, rtol=2e-3, atol=1e-3)
    assert first.priors.distribution["Intercept"] == second.priors.distribution["Intercept"] or family == "cox"
