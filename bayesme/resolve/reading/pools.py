"""Match people to pools and pools to assays, and check both tables."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayesme.base.arguments import choose, is_number
from bayesme.base.arrays import Array
from bayesme.base.exceptions import DataError, DataWarning, ModelError, listing
from bayesme.base.parameters.priors import Prior
from bayesme.building.units.pools import Pools, name_pools
from bayesme.data import screening, spellings, table
from bayesme.data.detection import split_limits, split_upper_limits, with_limits
from bayesme.model.error_models import Additive, Classical
from bayesme.resolve.reading.cells import groups_as_written, require_named_column

LARGEST_POOL = 100
_NOT_FOR_POOLS = {
    "limit": "Pass limit= to the model itself.",
    "upper_limit": "Pass upper_limit= to the model itself.",
    "scale": "Give sd= a column, such as the assay's coefficient of variation times the pool's expected level.",
    "depends_on": "Give mean= a column of known shifts.",
}


def _per_pool(people: pd.DataFrame, keys: pd.Series, column: str) -> pd.Series:
    """Return each pool's value of a column of the people's table. Members may leave it empty, but must agree."""
    values = pd.Series(table.numbers(people, column)).groupby(keys.to_numpy(), sort=False)
    differs = values.max() - values.min() > 1e-9 * values.max().abs()
    if differs.any():
        wrong = keys.isin(differs.index[differs])
        raise DataError(
            f"The members of a pool share one {column!r}, but it differs between them in "
            f"{table.rows(people, wrong, column)}, of {name_pools(keys[wrong])}. Give each member the pool's value; "
            "put replicate readings in assays=, a row for each."
        )
    return values.first()


def _check_non_detects_agree(people: pd.DataFrame, keys: pd.Series, columns: Sequence[str]) -> None:
    """Refuse a pool that one member's row gives as beyond a limit, as "<0.5" or ">11", and another's as measured."""
    for column in columns:
        if not table.is_text(people[column]):
            continue
        cells = people[column]
        is_beyond = table.below_limit(cells).notna() | table.non_detects(cells) | table.above_limit(cells).notna()
        is_measured = cells.notna() & ~is_beyond
        wrong = keys.isin(keys[is_beyond.to_numpy()]) & keys.isin(keys[is_measured.to_numpy()])
        if wrong.any():
            raise DataError(
                f"The members of a pool share one {column!r}, but it is both measured and beyond the limit in "
                f"{table.rows(people, wrong, column)}, of {name_pools(keys[wrong])}. Give each member the pool's value."
            )


def _assay_keys(assays: pd.DataFrame, pool: str, keys: pd.Series) -> tuple[pd.Series, list[DataWarning]]:
    """Return each assay's pool, as the people's `keys` spell it. A lab may write 4 for 004."""
    cautions = screening.check_ids(assays, pool)
    assay_keys = table.identifiers(assays[pool])
    is_orphan = ~assay_keys.isin(keys)
    if not is_orphan.any():
        return assay_keys, cautions

    distinct = keys.drop_duplicates()
    by_plain_spelling = pd.Series(distinct.to_numpy(), distinct.map(spellings.plain))
    unambiguous = by_plain_spelling[~by_plain_spelling.index.duplicated(keep=False)]
    orphans = assay_keys[is_orphan]
    matches = orphans.map(spellings.plain).map(unambiguous)
    if matches.isna().any():
        is_unmatched = assay_keys.isin(orphans[matches.isna().to_numpy()])
        raise DataError(
            f"assays= has {name_pools(assay_keys[is_unmatched])}, in {table.rows(assays, is_unmatched)}, with no "
            "members in the data. Check the ids in both tables, or take those assays out."
        )
    message = (
        f"The two tables spell the ids in {pool!r} in different ways. Read {orphans.iloc[0]!r} in assays= "
        f"as {matches.iloc[0]!r}, and {matches.nunique() - 1:,} more likewise."
    )
    return assay_keys.replace(dict(zip(orphans, matches, strict=True))), [*cautions, DataWarning(message)]


def _with_stated_limits(frame: pd.DataFrame, columns: Sequence[str], limit: Any) -> pd.DataFrame:
    """Return the table with numbers for readings such as "<0.5" and ">11", and the limits in columns of their own."""
    frame, upper_limits = split_upper_limits(frame, columns)
    frame = frame.assign(**{f"{column} >": limits for column, limits in zip(columns, upper_limits.T, strict=True)})
    return split_limits(frame, columns, limit)


def _read_assays(
    people: pd.DataFrame,
    keys: pd.Series,
    pool: str,
    assays: pd.DataFrame | None,
    reading_columns: Sequence[str],
    settings: dict[str, Any],
) -> tuple[pd.DataFrame, list[DataWarning]]:
    """Return a row for each reading that is not empty, with its pool's key and each of `settings`."""
    cautions: list[DataWarning] = []
    if assays is None:
        table.require(people, reading_columns, "The model")
        split = _with_stated_limits(people, reading_columns, settings["limit"])
        _check_non_detects_agree(people, keys, reading_columns)
        # The split has added columns for the limits that readings state, and for the flags of those that state none.
        limit_columns = split.columns.difference(people.columns)
        source = pd.DataFrame({column: _per_pool(split, keys, column) for column in [*reading_columns, *limit_columns]})
        assay_keys = source.index.to_series()
    else:
        table.require(assays, [pool, *reading_columns], "assays=")
        source = _with_stated_limits(assays, reading_columns, settings["limit"])
        table.complete(source, {pool: source[pool].isna()}, None)
        assay_keys, cautions = _assay_keys(source, pool, keys)

    columns = {"key": assay_keys.to_numpy()}
    for role, setting in settings.items():
        if not isinstance(setting, str):
            columns[role] = np.full(len(source), setting, dtype=float)
        elif assays is not None and setting in source.columns:
            columns[role] = table.numbers(source, setting)
        else:
            table.require(people, [setting], f"The assays' {role}")
            columns[role] = _per_pool(people, keys, setting)[assay_keys].to_numpy()

    replicates = []
    for column in reading_columns:
        reading, limit = with_limits(
            source, column, columns["limit"], settings["limit"], lambda rows: f"for {name_pools(assay_keys[rows])}"
        )
        upper_limit = np.fmin(columns["upper_limit"], source[f"{column} >"].to_numpy())
        if (is_crossed := limit >= upper_limit).any():
            where = name_pools(assay_keys[is_crossed])
            raise DataError(f"The limit of {column!r} is not below its upper limit for {where}. Correct them.")
        replicates.append(pd.DataFrame(columns | {"reading": reading, "limit": limit, "upper_limit": upper_limit}))
    return pd.concat(replicates, ignore_index=True).dropna(subset="reading"), cautions


def _in_complete_pools(
    people: pd.DataFrame,
    keys: pd.Series,
    needed: Sequence[str],
    assayed: pd.Series,
    assayed_name: str,
    missing: str,
    can_impute: bool,
) -> tuple[Array, list[DataWarning]]:
    """Return which people to keep. A pool stays or goes as a whole. `assayed` holds the keys that have a reading."""
    gaps = table.gaps_in(people, needed)
    is_unread = ~keys.isin(assayed).to_numpy()
    causes = [
        f"{name!r} is empty in {table.rows(people, gap)}, of {name_pools(keys[gap])}" for name, gap in gaps.items()
    ]
    hint = ""
    if is_unread.any():
        causes.append(f"there is no assay of {assayed_name!r} for {name_pools(keys[is_unread])}")
    if is_unread.any() and not can_impute:
        hint = " A reading below a detection limit is not missing: enter it as <0.5, or as the limit with limit=."
    if not causes:
        return np.ones(len(people), dtype=bool), []
    if missing == "raise":
        why = (
            " Dropping one person alone would be wrong, since their specimen is in the pool's reading." if gaps else ""
        )
        first = "Pass missing='impute' to model them" if can_impute and gaps else "Fill in the values"
        raise DataError(
            f"Some pools are incomplete: {'; '.join(causes)}.{why} {first}, or pass missing='drop' to "
            f"leave out those whole pools.{hint}"
        )
    is_incomplete = np.any([is_unread, *gaps.values()], axis=0)
    is_dropped = keys.isin(keys[is_incomplete]).to_numpy()
    if is_dropped.all():
        raise DataError(f"No pools are left after dropping the incomplete ones: {'; '.join(causes)}.")
    count = f"{keys[is_dropped].nunique():,} of {keys.nunique():,} whole pools ({is_dropped.sum():,} people)"
    return ~is_dropped, [DataWarning(f"Dropped {count}: {'; '.join(causes)}.{hint}")]


def _is_known(setting: Any) -> bool:
    """Return whether a setting is given as a number or as a column."""
    return isinstance(setting, str) or is_number(setting)


def _limit_setting(argument: str, limit: Any) -> Any:
    if limit is None or limit is False:
        return np.nan
    if not _is_known(limit):
        raise ModelError(f"{argument} must be a number, the name of a column or False; not {limit!r}.")
    return limit


def _error_settings(error: Any) -> dict[str, Any]:
    """Return the assay error's settings, each a number or a column. An SD to be learned is 1, and no error is 0."""
    if error is None:
        return {"sd": 0, "shift": 0}
    if getattr(error, "per", None):
        raise ModelError("Pools do not take per=: each pool has one true value already, and pool= names it.")
    if isinstance(error, Additive):
        given = {key: setting for key, setting in error.parameters.items() if not isinstance(setting, Prior)}
        return {"sd": 1, "shift": 0, **given}
    if not isinstance(error, Classical) or error.validation:
        raise ModelError(
            "error must be the assay's additive error, such as bm.Classical(sd=0.1) or bm.Additive('Laplace', b=0.1); "
            f"not {error!r}."
        )
    for key, remedy in _NOT_FOR_POOLS.items():
        if getattr(error, key) is not None:
            raise ModelError(f"Pools do not take Classical({key}=). {remedy}")
    if error.shift:
        raise ModelError("Pools do not take Classical(shift=True). Subtract the later assays' mean shift beforehand.")
    if error.mean is not None and not _is_known(error.mean):
        raise ModelError("The mean of the assay error must be a number or a column: the pools cannot identify it.")
    return {"sd": error.sd if _is_known(error.sd) else 1, "shift": error.mean or 0}


def _check_error_columns(pools: Pools, error_settings: dict[str, Any]) -> None:
    for role, column in error_settings.items():
        is_wrong, fault = pools.assays[role].isna(), "empty"
        if role == "sd":
            is_wrong |= pools.assays[role] < 0
            fault = "empty or negative"
        if is_wrong.any():
            where = pools.name(pools.assays["pool"][is_wrong])
            raise DataError(f"Column {column!r}, of the assay error, is {fault} for {where}. Correct it.")


def _require_covariates(
    people: pd.DataFrame, assays: pd.DataFrame | None, covariates: Sequence[str], pool: str
) -> None:
    if assays is not None and (astray := [name for name in covariates if name not in people and name in assays]):
        raise DataError(
            f"The formula uses {listing(astray)}, which is in assays= but not in data. Give each person their pool's "
            f"value, as in data.merge(assays[{[pool, *astray]!r}].drop_duplicates())."
        )
    table.require(people, covariates, "The formula")


def _form_pools(people: pd.DataFrame, keys: pd.Series, readings: pd.DataFrame, pool: str, volume: str | None) -> Pools:
    volumes = np.ones(len(people)) if volume is None else table.numbers(people, volume)
    if (is_not_positive := volumes <= 0).any():
        raise DataError(
            f"Column {volume!r} is zero or negative in {table.rows(people, is_not_positive, volume)}. Give each "
            "person's volume, and leave out anyone who put nothing into the pool."
        )
    codes, distinct = pd.factorize(keys)
    shares = volumes / np.bincount(codes, volumes)[codes]
    readings = readings.assign(pool=distinct.get_indexer(readings["key"])).drop(columns="key")
    labels = groups_as_written(codes, people[pool]).labels
    pools = Pools(people, codes, shares, labels, readings.sort_values("pool", kind="stable"))
    if (is_large := pools.size > LARGEST_POOL).any():
        raise DataError(
            f"A pool may have at most {LARGEST_POOL} members, and there are up to {pools.size.max():,} in "
            f"{pools.name(is_large)}. Check that {pool!r} is the column of pool ids."
        )
    return pools


def read_pools(
    people: pd.DataFrame,
    assays: pd.DataFrame | None,
    assayed_name: str,
    covariates: Sequence[str],
    *,
    pool: str,
    volume: str | None,
    error: Classical | Additive | None,
    limits: Mapping[str, Any],
    missing: str,
    can_impute: bool = False,
) -> tuple[Pools, list[DataWarning]]:
    """Return the complete pools, with their readings from `assays`, or else from the people's table."""
    if missing == "impute":
        raise ModelError("missing='impute' is for tested pools, with family='bernoulli'. Here, pass missing='drop'.")
    choose("value of missing", missing, ("raise", "drop"))
    require_named_column(people, "pool", pool)
    needed = list(covariates)
    if volume is not None:
        require_named_column(people, "volume", volume)
        needed.append(volume)
    _require_covariates(people, assays, covariates, pool)
    error_settings = _error_settings(error)
    settings = {key: _limit_setting(key, limit) for key, limit in limits.items()} | error_settings

    # Never dropped: such a person may be in a pool, whose reading would then be put down to the others.
    table.complete(people, {pool: people[pool].isna()}, None)
    keys = table.identifiers(people[pool])
    id_warnings = screening.check_ids(people, pool)
    reading_columns = getattr(error, "replicates", None) or [assayed_name]
    readings, assay_warnings = _read_assays(people, keys, pool, assays, reading_columns, settings)
    is_kept, drop_warnings = _in_complete_pools(
        people, keys, needed, readings["key"], assayed_name, missing, can_impute
    )
    keys = keys[is_kept]
    pools = _form_pools(people.loc[is_kept], keys, readings[readings["key"].isin(keys)], pool, volume)
    _check_error_columns(pools, error_settings)
    return pools, [*id_warnings, *assay_warnings, *drop_warnings]
