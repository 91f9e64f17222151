"""Match people to pools and pools to assays, and check both tables."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayesme.base.arguments import choose, is_number
from bayesme.base.arrays import Array
from bayesme.base.exceptions import DataError, DataWarning, ModelError, listing
from bayesme.base.parameters.priors import Prior
from bayesme.building.units.pools import Pools, name_pools
from bayesme.data import screening, spellings, table
from bayesme.data.detection import split_limits, with_limits
from bayesme.model.error_models import Additive, Classical

LARGEST_POOL = 100
_NOT_FOR_POOLS = {
    "limit": "Pass limit= to the model itself.",
    "scale": "Give sd= a column, such as the assay's coefficient of variation times the pool's expected level.",
    "depends_on": "Give mean= a column of known shifts.",
}


def _per_pool(people: pd.DataFrame, keys: pd.Series, column: str) -> pd.Series:
    """A column of the people's table that describes their pool. One member's value may stand for all."""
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


def _assay_keys(assays: pd.DataFrame, pool: str, keys: pd.Series, cautions: list[DataWarning]) -> pd.Series:
    """Each assay's pool, as the people's table spells it. A lab may write 4 for 004."""
    cautions += screening.check_ids(assays, pool)
    own, distinct = table.identifiers(assays[pool]), keys.drop_duplicates()
    if (orphans := ~own.isin(keys)).any():
        plain = pd.Series(distinct.to_numpy(), distinct.map(spellings.plain))
        matched = own[orphans].map(spellings.plain).map(plain[~plain.index.duplicated(keep=False)])
        if matched.isna().any():
            orphans &= ~own.isin(own[orphans][matched.notna().to_numpy()])
            raise DataError(
                f"assays= has {name_pools(own[orphans])}, in {table.rows(assays, orphans)}, with no members in the data. "
                "Check the ids in both tables, or take those assays out."
            )
        cautions.append(
            DataWarning(
                f"The two tables spell the ids in {pool!r} in different ways. Read {own[orphans].iloc[0]!r} in assays= "
                f"as {matched.iloc[0]!r}, and {matched.nunique() - 1:,} more likewise."
            )
        )
        own = own.replace(dict(zip(own[orphans], matched, strict=True)))
    return own


def _read_assays(
    people: pd.DataFrame,
    keys: pd.Series,
    pool: str,
    assays: Any,
    readings: Sequence[str],
    settings: dict[str, Any],
    cautions: list[DataWarning],
) -> pd.DataFrame:
    """A row for each reading that is not empty, with its pool's key and each of `settings`."""
    if assays is None:
        table.require(people, readings, "The model")
        split = split_limits(people, readings, settings["limit"])
        own_limits = split.columns.difference(people.columns)
        source = pd.DataFrame({column: _per_pool(split, keys, column) for column in [*readings, *own_limits]})
        own = source.index.to_series()
    else:
        source = split_limits(assays, readings, settings["limit"])
        table.require(source, [pool, *readings], "assays=")
        table.complete(source, {pool: source[pool].isna()}, None)
        own = _assay_keys(source, pool, keys, cautions)
    columns = {"key": own.to_numpy()}
    for role, setting in settings.items():
        if not isinstance(setting, str):
            columns[role] = np.full(len(source), setting, dtype=float)
        elif assays is not None and setting in source.columns:
            columns[role] = table.numbers(source, setting)
        else:
            table.require(people, [setting], f"The assays' {role}")
            columns[role] = _per_pool(people, keys, setting)[own].to_numpy()
    parts = []
    for column in readings:
        reading, limit = with_limits(
            source, column, columns["limit"], settings["limit"], lambda rows: f"for {name_pools(own[rows])}"
        )
        parts.append(pd.DataFrame(columns | {"reading": reading, "limit": limit}))
    return pd.concat(parts, ignore_index=True).dropna(subset="reading")


def _usable(
    people: pd.DataFrame, keys: pd.Series, needed: Sequence[str], read: pd.Series, outcome: str, missing: str
) -> tuple[Array, list[DataWarning]]:
    """Which people to keep. A pool stays or goes as a whole."""
    gaps = table.gaps_in(people, needed)
    unread = ~keys.isin(read).to_numpy()
    causes = [
        f"{name!r} is empty in {table.rows(people, gap)}, of {name_pools(keys[gap])}" for name, gap in gaps.items()
    ]
    causes += [f"there is no assay of {outcome!r} for {name_pools(keys[unread])}"] * bool(unread.any())
    if not causes:
        return np.ones(len(people), dtype=bool), []
    hint = " A reading below a detection limit is not missing: enter it as <0.5, or as the limit with limit=."
    hint *= bool(unread.any())
    if missing == "raise":
        why = " Dropping one person alone would be wrong, since their specimen is in the pool's reading." * bool(gaps)
        raise DataError(
            f"Some pools are incomplete: {'; '.join(causes)}.{why} Fill in the values, or pass missing='drop' to "
            f"leave out those whole pools.{hint}"
        )
    dropped = keys.isin(keys[np.any([unread, *gaps.values()], axis=0)]).to_numpy()
    if dropped.all():
        raise DataError(f"No pools are left after dropping the incomplete ones: {'; '.join(causes)}.")
    count = f"{keys[dropped].nunique():,} of {keys.nunique():,} whole pools ({dropped.sum():,} people)"
    return ~dropped, [DataWarning(f"Dropped {count}: {'; '.join(causes)}.{hint}")]


def _settings(error: Any, limit: Any) -> dict[str, Any]:
    if not (limit is None or isinstance(limit, str) or is_number(limit)):
        raise ModelError(f"limit must be a number or the name of a column, not {limit!r}.")
    if getattr(error, "per", None):
        raise ModelError("Pools do not take per=: each pool has one true value already, and pool= names it.")
    limit = np.nan if limit is None else limit
    if isinstance(error, Additive):
        given = {key: own for key, own in error.parameters.items() if not isinstance(own, Prior)}
        return {"limit": limit, "sd": 1, "shift": 0, **given}
    if not isinstance(error, Classical | None) or (error and error.validation):
        raise ModelError(
            "error must be the assay's additive error, such as bm.Classical(sd=0.1) or bm.Additive('Laplace', b=0.1); "
            f"not {error!r}."
        )
    for key, remedy in _NOT_FOR_POOLS.items():
        if getattr(error, key, None) is not None:
            raise ModelError(f"Pools do not take Classical({key}=). {remedy}")
    if error and error.shift:
        raise ModelError("Pools do not take Classical(shift=True). Subtract the later assays' mean shift beforehand.")
    if error and not (error.mean is None or isinstance(error.mean, str) or is_number(error.mean)):
        raise ModelError("The mean of the assay error must be a number or a column: the pools cannot identify it.")
    sd = 0 if error is None else error.sd if isinstance(error.sd, str) or is_number(error.sd) else 1
    return {"limit": limit, "sd": sd, "shift": getattr(error, "mean", None) or 0}


def read_pools(
    people: pd.DataFrame,
    assays: pd.DataFrame | None,
    outcome: str,
    covariates: Sequence[str],
    *,
    pool: str,
    volume: str | None,
    error: Classical | Additive | None,
    limit: Any,
    missing: str,
) -> tuple[Pools, list[DataWarning]]:
    choose("value of missing", missing, ("raise", "drop"))
    for argument, column in {"pool": pool, **({} if volume is None else {"volume": volume})}.items():
        if not isinstance(column, str):
            raise ModelError(f"{argument} must be the name of a column, not a {type(column).__name__}.")
        table.require(people, [column], f"{argument}=")
    if assays is not None and (astray := [name for name in covariates if name not in people and name in assays]):
        raise DataError(
            f"The formula uses {listing(astray)}, which is in assays= but not in data. Give each person their pool's "
            f"value, as in data.merge(assays[{[pool, *astray]!r}].drop_duplicates())."
        )
    table.require(people, covariates, "The formula")
    settings = _settings(error, limit)
    # Never dropped: such a person may be in a pool, whose reading would then be put down to the others.
    table.complete(people, {pool: people[pool].isna()}, None)
    keys, cautions = table.identifiers(people[pool]), screening.check_ids(people, pool)
    read = _read_assays(people, keys, pool, assays, getattr(error, "replicates", None) or [outcome], settings, cautions)
    kept, dropped = _usable(people, keys, [*covariates, *filter(None, [volume])], read["key"], outcome, missing)
    people, keys, read = people.loc[kept], keys[kept], read[read["key"].isin(keys[kept])]

    volumes = np.ones(len(people)) if volume is None else table.numbers(people, volume)
    if (empty := volumes <= 0).any():
        raise DataError(
            f"Column {volume!r} is zero or negative in {table.rows(people, empty, volume)}. Give each person's "
            "volume, and leave out anyone who put nothing into the pool."
        )
    codes, distinct = pd.factorize(keys)
    labels = pd.Index(people[pool].to_numpy()[np.unique(codes, return_index=True)[1]], name=pool)
    read = read.assign(pool=distinct.get_indexer(read["key"])).drop(columns="key").sort_values("pool", kind="stable")
    pools = Pools(people, codes, volumes / np.bincount(codes, volumes)[codes], labels, read)
    if (large := pools.size > LARGEST_POOL).any():
        raise DataError(
            f"A pool may have at most {LARGEST_POOL} members, and there are up to {pools.size.max():,} in "
            f"{pools.name(large)}. Check that {pool!r} is the column of pool ids."
        )
    for role in (role for role in settings if role != "limit"):
        if (wrong := read[role].isna() | ((read[role] < 0) & (role == "sd"))).any():
            raise DataError(
                f"Column {settings[role]!r}, of the assay error, is empty{' or negative' * (role == 'sd')} for "
                f"{pools.name(read['pool'][wrong])}. Correct it."
            )
    return pools, [*cautions, *dropped]
