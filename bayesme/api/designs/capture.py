"""The size of a closed population, from captures that depend on covariates."""

from collections.abc import Mapping, Sequence

from bayesme.api.designs.design import Design
from bayesme.base.parameters.priors import Prior
from bayesme.model.error_models.base import ErrorModel
from bayesme.model.true_value import Latent
from bayesme.resolve.captures.captures import Captures
from bayesme.resolve.designs.capture import read_capture


class CaptureRecapture(Design):
    """The size, N, of a closed population whose animals differ in how easily they are caught.

    Parameters
    ----------
    formula : str
        The log odds of capture on one occasion, such as ``"~ weight + sex"``, or ``"~ 1"``.
    captures : Captures
    errors : dict, optional
        A `Classical` error for each covariate that is noisy, or with ``sd=0``, exact but missing for some animals;
        `Systematic` for one that is biased; or `Misclassified` for a category, such as a sex that can be misjudged.
        An animal's several rows are replicates. With ``validation=``, a column holds the true value of some animals.
    time : bool
        Give each occasion its own level.
    behaviour : bool
        Let the log odds change after an animal's first capture. With no recaptures at all, this is removal sampling.
    heterogeneity : str, optional
        Differences between animals that no covariate explains. "normal" gives each a normal effect on the log odds,
        with SD ``heterogeneity_sd``. "mixture" gives two classes: a ``heterogeneity_share`` of the animals have log
        odds that are higher by ``heterogeneity_gap``.
    latent : dict, str or TrueValue, optional
        For an error-prone covariate, a `TrueValue`, or just the name of its distribution in the whole population:
        "normal", "smooth", "flexible", "mixture" or "lognormal". Print the model to see what was chosen for you.
    by : str or list of str, optional
        The columns by whose groups N is also given; by default the formula's categorical covariates.
    priors : dict, optional
        A `Prior`, or a number that fixes it, for any parameter in `priors`.
    missing : str
        Whether to "raise" on an animal that lacks an exact covariate, or to "drop" it.

    Notes
    -----
    Beside "bayes" and "mle", `fit` takes "naive", "rrc", "ncs", "cs1", "cs", "ipw", "ipwcs" and "mics"; `methods` lists
    those that apply. A fit's `predict` gives the chance of a first capture on one occasion at true values of the
    covariates, or with ``marked=True`` that of a recapture.

    Examples
    --------
    >>> mice = bm.Captures.from_strings(bm.datasets.load("deer_mice"))
    >>> size = bm.CaptureRecapture("~ sex + age + weight", mice, behaviour=True).fit("naive").summary().loc["N"]
    >>> print(f"{size.estimate:.1f} ({size.sd:.1f})")
    47.1 (7.3)
    """

    def __init__(
        self,
        formula: str,
        captures: Captures,
        *,
        errors: Mapping[str, ErrorModel] | None = None,
        time: bool = False,
        behaviour: bool = False,
        heterogeneity: str | None = None,
        latent: Latent = None,
        by: str | Sequence[str] | None = None,
        priors: Mapping[str, Prior | float] | None = None,
        missing: str = "raise",
    ) -> None:
        self._resolve(
            read_capture,
            formula=formula,
            captures=captures,
            errors=errors,
            time=time,
            behaviour=behaviour,
            heterogeneity=heterogeneity,
            latent=latent,
            by=by,
            priors=priors,
            missing=missing,
        )
