"""What every fit holds, whatever its design and method."""

import datetime
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import pandas as pd

from bayesme.base.arguments import check_keywords, check_level, choose, is_number
from bayesme.base.arrays import Array
from bayesme.base.display import Page, with_warnings
from bayesme.base.exceptions import BayesmeWarning, DataWarning, ModelError, is_doubtful, warn
from bayesme.base.numerical import explained
from bayesme.base.progress import stage
from bayesme.base.version import __version__
from bayesme.data.table import rows
from bayesme.engine.groups.planning import GroupPlan
from bayesme.workflow.fits.fittable import Fittable
from bayesme.workflow.fits.predicting import Fitted, predictor_for
from bayesme.workflow.fits.prediction import ANYWHERE, Bounds, Prediction
from bayesme.workflow.fits.remarks import remarks_on


class Results:
    def __init__(self, model: Fittable, method: str, seed: int, cautions: Sequence[BayesmeWarning]) -> None:
        self.model = model
        self.space = model.space
        self.method = method
        self.seed = seed
        self.date: str | None = datetime.date.today().isoformat()
        self.version = __version__
        self.is_loaded = False
        """The fit comes from a file, and the rules of integration may have changed since that was written."""
        # What a report takes by default. The command line saves them, so that the page can be made again.
        self.report_others: Mapping[str, Results] | None = None
        self.report_per: Mapping[str, float] | None = None
        self.warnings = tuple(cautions)

    def _summary(self, level: float) -> pd.DataFrame:
        raise NotImplementedError

    def _ratios(self, increments: Mapping[str, float], level: float) -> pd.DataFrame:
        raise NotImplementedError

    @property
    def integration_level(self) -> int:
        raise NotImplementedError

    def derive(
        self, function: Callable[[Array], Array], level: float, bounds: Bounds = ANYWHERE, most: int | None = None
    ) -> Array:
        """Return COLUMNS for a function of rows of all parameters; of at `most` that many draws, if it is costly."""
        raise NotImplementedError

    def _predict(self, prediction: Prediction, level: float) -> pd.DataFrame:
        raise NotImplementedError

    def notes(self) -> list[str]:
        """Return sentences on how the fit was made."""
        raise NotImplementedError

    def _group_effects(self, plan: GroupPlan, level: float) -> pd.DataFrame:
        raise NotImplementedError

    def remarks(self) -> list[str]:
        """Return sentences on any groups, survey design and unidentified error."""
        return remarks_on(self.model, self.method, self._summary(0.95))

    def group_effects(self, level: float = 0.95) -> pd.DataFrame:
        check_level(level)
        if not self.model.has_group_effects:
            raise ModelError("This model has no group effects. Add a term such as (1 | site) to its formula.")
        with stage("Finding the group effects"), explained("used to find the group effects"):
            return with_warnings(self._group_effects(self.model.group_plan(self.method), level), self.warnings)

    def named(self, *roles: str) -> list[str]:
        """Return the names in the summary that have one of these roles. A total has the role "outcome"."""
        role_of = {parameter.name: parameter.role for parameter in self.space.parameters}
        return [name for name in self._summary(0.95).index if role_of.get(name, "outcome") in roles]

    @property
    def main(self) -> list[str]:
        """The outcome model's parameters, and any totals."""
        return self.named("coefficient", "outcome")

    @property
    def total_names(self) -> list[str]:
        return [name for name in self.main if name not in self.space.names]

    @property
    def slopes(self) -> list[str]:
        return [name for name in self.named("coefficient") if name.partition("[")[0] != "Intercept"]

    @property
    def doubtful(self) -> bool:
        return is_doubtful(self.warnings)

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        check_level(level)
        return with_warnings(self._summary(level).rename_axis("parameter"), self.warnings)

    def ratios(self, per: Mapping[str, float] | None = None, *, level: float = 0.95) -> pd.DataFrame:
        check_level(level)
        if self.model.ratio is None:
            raise ModelError(
                "Ratios need a logit or log link, or the log of the outcome. Here a coefficient is no log ratio: "
                "read it from summary()."
            )
        increments = self._increments(per)
        table = self._ratios(increments, level).assign(per=list(increments.values()))
        return with_warnings(table.rename_axis(index="parameter", columns=self.model.ratio), self.warnings)

    def _increments(self, per: Mapping[str, float] | None) -> dict[str, float]:
        """Return, for each slope, the rise in its covariate that its ratio is for."""
        if per is not None and not (isinstance(per, Mapping) and all(map(is_number, per.values()))):
            raise ModelError(f"per must be a dict of numbers by coefficient, such as {{'sbp': 10}}; not {per!r}.")
        per = per or {}
        names = self.slopes
        # "u" also stands for u[b] and u[c], the coefficients of one covariate for each category.
        stems = {name: name.rpartition("[")[0] or name for name in names}
        built = self.model.built
        categorised = list(built.errors) if built is not None and built.spec.cuts else []
        for key in per:
            choose("coefficient", key, dict.fromkeys([*names, *stems.values()]))
            if key in categorised or any(name.startswith(f"{key}[T.") for name in names):
                raise ModelError(f"{key!r} has a ratio for each category, and no increment. Leave it out of per=.")
        return {name: float(per.get(name, per.get(stems[name], 1))) for name in names}

    def fitted(self) -> Fitted:
        assert self.model.built is not None
        return Fitted(
            self.model.built, self.method, self.integration_level, partial(self.model.group_plan, self.method)
        )

    def predict(self, data: Any = None, *, level: float = 0.95, **options: Any) -> pd.DataFrame:
        check_level(level)
        built = self.model.built
        if built is None:
            raise ModelError(f"{self.model.design} has no way to predict.")
        predictor = predictor_for(built)
        check_keywords("predict", options, predictor)
        with stage("Predicting"), explained("used to predict"):
            prediction = predictor(self.fitted(), data, **options)
            table = self._predict(prediction, level)
        gaps = table["estimate"].isna()
        cautions = []
        if prediction.why_undefined and gaps.any():
            cautions.append(DataWarning(f"There is no prediction for {rows(table, gaps)}: {prediction.why_undefined}."))
        warn(*cautions)
        return with_warnings(table, [*self.warnings, *cautions])

    def page(self) -> Page:
        table = self._summary(0.95)
        main = self.main
        sections: list[tuple[str, Any]] = [("Outcome model, with 95% intervals", table.loc[main])]
        if len(main) < len(table):
            sections.append(("Measurement and true values", table.drop(main)))
        sections.append((f"Method: {self.method}", self.notes()))
        return Page(self.model.title, self.warnings, sections)
