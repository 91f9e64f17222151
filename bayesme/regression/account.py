"""How a report describes this design."""

from typing import TYPE_CHECKING

from bayesme.core.account import Account

if TYPE_CHECKING:
    from bayesme.regression.model import ErrorRegression

_NAMES = {"gaussian": "linear", "bernoulli": "logistic", "binomial": "logistic", "poisson": "Poisson"}


def account(model: "ErrorRegression") -> Account:
    parts, family = model._parts, model._arguments["family"]
    link = parts.structure.family.link
    laws = {
        "Classical": "W = X + ε, with ε ~ Normal(mean, sd²)",
        "Berkson": "X = W + ε, with ε ~ Normal(0, sd²)",
        "Detection": "W ~ Binomial(X, p)",
    }
    laws |= {"Undercount": "W = X - d, with d ≥ 0", "Overcount": "W = X + d, with d ≥ 0"}
    symbols = [f"Y | X, Z ~ {family}, with {'E[Y]' if link == 'identity' else f'{link} E[Y]'} = β′ t(X, Z)"]
    symbols += [f"{name}: {laws[type(error).__name__]}" for name, error in parts.errors.items()]
    symbols.append(
        "Y is the outcome, X a true value, W its reading, Z the exact covariates, and t the formula's terms."
    )
    method = (
        f"We fitted a {_NAMES.get(family, family.replace('_', ' '))} regression on the true values of "
        f"{' and '.join(parts.errors)}, treating those as latent variables and assuming that, given them, the "
        "readings say nothing more about the outcome. Simulation-extrapolation, where shown, allows for an error "
        "with a non-zero mean (Parveen et al.)."
    )
    citation = (
        "Parveen, Moodie and Brenner. The non-zero mean SIMEX: improving estimation in the face of measurement error."
    )
    return Account(method, symbols, [citation], ["simex", "calibration"])
