"""The records in which a report's methods section is written, and the words that every kind of study shares."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from bayesme.base.exceptions import in_words


@dataclass(frozen=True)
class Source:
    """A published work."""

    authors: str
    """The authors as a sentence cites them."""
    year: int
    reference: str
    """The rest of its entry in a list of references."""
    names: str = ""
    """All the authors, if `authors` abbreviates them."""

    def __str__(self) -> str:
        return f"{self.names or self.authors} ({self.year}). {self.reference}."


@dataclass(frozen=True)
class Phrase:
    """Words for a paper's methods section, and the works that they rest on."""

    words: str
    sources: Sequence[Source] = ()

    def __str__(self) -> str:
        cited = "; ".join(f"{source.authors} {source.year}" for source in self.sources)
        return f"{self.words} ({cited})" if cited else self.words


NAIVE = Phrase("a naive regression that takes the readings for the true values")


def we_fitted(kind: str, outcome: str, covariates: Sequence[str] = ()) -> str:
    """Return the start of a sentence, such as "We fitted a logistic regression of y on x and z"."""
    sentence = f"We fitted a {kind} regression of {outcome}"
    return f"{sentence} on {in_words(covariates)}" if covariates else sentence


def linear_predictor(true_values: str = "X") -> str:
    return f"β′ t({true_values}, Z)"


def hazard_equation(baseline: str, predictor: str) -> str:
    return f"The hazard of Y at time s is {baseline}(s) exp({predictor})"


@dataclass(frozen=True)
class MethodsText:
    model: str = "We fitted the model above"
    """What was fitted, by whichever method, as a sentence with no full stop."""
    latent: Phrase = field(default_factory=lambda: Phrase("Any latent variables were integrated out"))
    """What the Bayesian and maximum-likelihood fits assume, as a sentence with no full stop."""
    symbols: Sequence[str] = ()
    """The model's equations, as plain text."""
    estimators: Mapping[str, Phrase] = field(default_factory=dict)
    """The name in a sentence of each of the design's other methods."""
    compared_methods: Sequence[str] = ()
    """The reference estimators to show beside the naive one, of which the first that applies is fitted."""
