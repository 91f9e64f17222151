"""Follow-up that is missing, counted twice, split by rounding, or read against an exposure that changes."""

import numpy as np
import pandas as pd
import pytest

import bayesme as bm

EACH, SHARED = {"x": bm.Classical(sd=0.5)}, {"x": bm.Classical(sd=0.5, per="id")}


def people(count=400, seed=1):
    rng = np.random.default_rng(seed)
    true = rng.normal(size=count)
    wait, last_contact = rng.exponential(5 * np.exp(-0.7 * true)), rng.uniform(2, 12, count)
    columns = {"x": rng.normal(true, 0.5), "time": np.minimum(wait, last_contact), "died": (wait < last_contact) * 1.0}
    return pd.DataFrame(columns).assign(id=range(count), reference=rng.normal(true, 0.3), entry=0.0)


def visits(table):
    """A row for each stretch between visits, at times 2, 4 and 6."""
    parts = [
        table[table.time > start].assign(entry=start, time=lambda rows, end=end: rows.time.clip(upper=end))
        for start, end in ((0, 2), (2, 4), (4, 6), (6, np.inf))
    ]
    rows = pd.concat(parts)
    return rows.assign(died=rows.died * (rows.time.to_numpy() == table.time[rows.index].to_numpy())).reset_index(
        drop=True
    )


def regression(formula, data, errors=EACH, **options):
    return bm.ErrorRegression(formula, data, errors=errors, latent="normal" if errors else None, **options)


def labs(formula, data, **options):
    return bm.LabCalibration(formula, data, exposure="x", reference="reference", **options)


@pytest.mark.parametrize("build", [regression, labs])
@pytest.mark.parametrize("missing", ["raise", "drop"])
def test_gaps_that_stand_for_no_event_are_refused(build, missing):
    data = people()
    for changed, words in (
        ({"time": data.time.where(data.died == 1)}, "who are censored.*time of last contact"),
        ({"time": data.time.where((data.died == 1) | (data.id % 5 == 0))}, "who are censored"),
        ({"died": data.died.where(data.died == 1)}, "every other row has the event"),
    ):
        with pytest.raises(bm.DataError, match=words):
            build("Surv(time, died) ~ x", data.assign(**changed), missing=missing)


def test_a_date_of_death_alone_is_refused_and_gaps_at_random_are_dropped():
    data = people()
    dated = data.assign(start=pd.Timestamp("2020-01-01"), status=np.where(data.died, "dead", "alive"))
    dated["death"] = (dated.start + pd.to_timedelta(np.ceil(data.time * 365), "D")).where(data.died == 1)
    with pytest.raises(bm.DataError, match="who are censored"):
        regression("Surv(death - start, status) ~ x", dated, missing="drop")
    with pytest.warns(bm.DataWarning, match="Dropped 134 of 400"):
        regression("Surv(time, died) ~ x", data.assign(time=data.time.where(data.id % 3 > 0)), missing="drop")


def test_a_persons_rows_give_the_answer_of_their_one_row():
    whole = regression("Surv(time, died) ~ x", people()).fit("mle").summary().loc["x"]
    split = regression("Surv(entry, time, died) ~ x", visits(people()), SHARED).fit("mle").summary().loc["x"]
    assert split.to_numpy() == pytest.approx(whole.to_numpy(), abs=0.1 * whole.sd)


def _one_slip(rows):
    return rows.assign(entry=rows.entry.mask(rows.index == rows.index[-1], 5.0))


def _final_outcome_in_every_row(rows):
    return rows.assign(entry=0.0, **{name: rows.groupby("id")[name].transform("max") for name in ("time", "died")})


@pytest.mark.parametrize("spoil", [lambda rows: rows.assign(entry=0.0), _one_slip, _final_outcome_in_every_row])
@pytest.mark.parametrize(
    ("terms", "options"),
    [("x", {"errors": SHARED}), ("x + (1 | id)", {"errors": {}}), ("x", {"errors": {}, "survey": bm.Survey(psu="id")})],
    ids=["per", "frailty", "PSU"],
)
def test_overlapping_rows_of_a_person_are_refused(spoil, terms, options):
    with pytest.raises(bm.DataError, match="overlap in time"):
        regression(f"Surv(entry, time, died) ~ {terms}", spoil(visits(people())), **options)


def test_so_are_rows_that_have_no_start():
    with pytest.raises(bm.DataError, match=r"overlap in time.*Surv\(start, stop, event\)"):
        regression("Surv(time, died) ~ x", visits(people()), SHARED)


@pytest.mark.parametrize("size", [2, 20])
@pytest.mark.parametrize("outcome", ["Surv(time, died)", "Surv(entry, time, died)"])
def test_different_people_in_one_cluster_may_overlap(size, outcome):
    data = people().assign(id=lambda rows: rows.id // size, entry=lambda rows: rows.time * (rows.index % 7) / 10)
    data["x"] = data.groupby("id").x.transform("first")
    assert f"id: {400 // size} groups of {size}" in str(regression(f"{outcome} ~ x", data, SHARED))


@pytest.mark.thorough
@pytest.mark.parametrize("build", [regression, labs])
@pytest.mark.filterwarnings("ignore::bayesme.BayesmeWarning")
def test_times_that_differ_by_rounding_alone_are_tied(build):
    data = people().assign(time=lambda rows: np.ceil(rows.time / 2) * 2)
    data["age"] = np.random.default_rng(0).uniform(40, 70, len(data)).round(1)
    data["age_at_exit"] = (data.age + data.time).round(1)
    assert (data.age_at_exit - data.age).nunique() > data.time.nunique()
    for method in ("naive", "mle"):
        exact, rounded = (build(f"Surv({time}, died) ~ x", data).fit(method) for time in ("time", "age_at_exit - age"))
        assert rounded.summary().loc["x"].to_numpy() == pytest.approx(exact.summary().loc["x"].to_numpy(), rel=1e-4)
    assert np.isfinite(rounded.predict(data[:2], times=[12]).estimate).all()


def yearly_readings(change, seed=2, count=700):
    """Up to five years a person, in each of which the true exposure moves from their level with an SD of `change`."""
    rng = np.random.default_rng(seed)
    true = rng.normal(0, 0.7, (count, 1)) + rng.normal(0, change, (count, 5))
    wait = rng.exponential(1 / (0.12 * np.exp(0.7 * true)))
    at_risk = np.cumsum(wait < 1, axis=1) - (wait < 1) == 0
    person, year = np.nonzero(at_risk)
    columns = {"id": person, "entry": year, "time": year + wait[at_risk].clip(max=1), "died": (wait[at_risk] < 1) * 1}
    return pd.DataFrame(columns).assign(x=rng.normal(true[at_risk], 0.5), y=rng.normal(true[at_risk]))


@pytest.mark.parametrize("formula", ["Surv(entry, time, died) ~ x", "y ~ x + (1 | id)"])
def test_an_exposure_that_changes_is_told_from_repeated_readings(formula):
    for errors in (SHARED, {"x": bm.Classical(per="id")}):
        with pytest.warns(bm.AssumptionWarning, match="changes from row to row.*Leave out per="):
            regression(formula, yearly_readings(0.7), errors)
    for seed in range(5):
        regression(formula, yearly_readings(0, seed), SHARED)


def test_leaving_out_per_then_gives_the_hazard_ratio():
    slope = regression("Surv(entry, time, died) ~ x", yearly_readings(0.7)).fit("mle").summary().loc["x"]
    assert abs(slope.estimate - 0.7) < 3 * slope.sd
