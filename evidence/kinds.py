"""Simulated studies with each kind of error, on which its coverage and its speed are judged.

The true slope of `x` is 1, and `z` is an exact confounder. The outcome is a yes or no, unless its own error is numeric.
"""

import numpy as np
import pandas as pd
from scipy.special import expit

import bayesme as bm

SENSITIVITY, SPECIFICITY = 0.8, 0.9
MATRIX = np.array([[0.85, 0.1, 0.05], [0.1, 0.8, 0.1], [0.05, 0.15, 0.8]])


class _Study:
    def __init__(self, seed, rows):
        self.rng, self.rows = np.random.default_rng(seed), rows
        self.z = self.rng.normal(size=rows)

    def number(self):
        return self.rng.normal(0.4 * self.z)

    def category(self):
        return self.chance(expit(-0.4 + 0.6 * self.z))

    def chance(self, probability):
        return (self.rng.random(self.rows) < probability) * 1

    def outcome(self, effect):
        return self.chance(expit(effect - np.mean(effect) - 0.5 + 0.3 * self.z))

    def misread(self, true, sensitivity=SENSITIVITY, specificity=SPECIFICITY):
        return self.chance(np.where(true, sensitivity, 1 - specificity))

    def some(self, true, share=0.25):
        return pd.Series(true).where(self.chance(share) > 0)

    def table(self, errors, formula="y ~ x + z", family="bernoulli", parameter="x", **columns):
        data = pd.DataFrame({"z": self.z, **columns})
        model = {"formula": formula, "errors": errors, "family": family}
        data.attrs = {"design": bm.ErrorRegression, "model": model, "truth": {parameter: 1.0}}
        return data


def _classical(s):
    return s.table({"x": bm.Classical(0.6)}, y=s.outcome(x := s.number()), x=s.rng.normal(x, 0.6))


def _known(s):
    return s.table({"x": bm.Misclassified(SENSITIVITY, SPECIFICITY)}, y=s.outcome(x := s.category()), x=s.misread(x))


def _uncertain(s):
    """The real probabilities are drawn from their priors."""
    shapes = (40, 10), (90, 10)
    error = bm.Misclassified(*(bm.Prior("Beta", alpha=a, beta=b) for a, b in shapes))
    return s.table({"x": error}, y=s.outcome(x := s.category()), x=s.misread(x, *(s.rng.beta(*own) for own in shapes)))


def _two_phase(s):
    """Cases who read positive are validated five times as often as controls who read negative."""
    y, read = s.outcome(x := s.category()), s.misread(x)
    gold = s.some(x, np.array([[0.12, 0.2], [0.3, 0.6]])[y, read])
    return s.table({"x": bm.Misclassified(validation="gold")}, y=y, x=read, gold=gold)


def _recall_bias(s):
    y, error = s.outcome(x := s.category()), bm.Misclassified(validation="gold", depends_on="~ y")
    return s.table({"x": error}, y=y, x=s.misread(x, 0.7 + 0.2 * y, 0.92 - 0.1 * y), gold=s.some(x))


def _repeated(s):
    y, columns = s.outcome(x := s.category()), {f"x{i}": s.misread(x) for i in (1, 2, 3)}
    return s.table({"x": bm.Misclassified(replicates=list(columns))}, y=y, **columns)


def _three(s):
    x, labels = (np.outer(s.z, [0, 0.3, 0.6]) + s.rng.gumbel(size=(s.rows, 3))).argmax(axis=1), np.array(list("abc"))
    read = (s.rng.random((s.rows, 1)) > MATRIX.cumsum(axis=1)[x, :2]).sum(axis=1)
    errors = {"x": bm.Misclassified(validation="gold")}
    return s.table(errors, parameter="x[T.c]", y=s.outcome(x / 2), x=labels[read], gold=s.some(labels[x]))


def _diagnosis(s):
    y = s.outcome(x := s.number())
    return s.table({"y": bm.Misclassified(validation="gold")}, y=s.misread(y), x=x, gold=s.some(y))


def _systematic(s):
    y, errors = s.outcome(x := s.number()), {"x": bm.Systematic("gold", depends_on="~ z")}
    return s.table(errors, y=y, x=s.rng.normal(2 + 0.6 * x + 0.2 * s.z, 0.5), gold=s.some(x))


def _unbiased(s):
    y, again = s.outcome(x := s.number()), s.chance(0.4) > 0
    columns = {f"u{i}": np.where(again, s.rng.normal(x, 0.5), np.nan) for i in (1, 2)}
    return s.table({"x": bm.Systematic(unbiased=list(columns))}, y=y, x=s.rng.normal(2 + 0.6 * x, 0.5), **columns)


def _differential(s):
    y, errors = s.outcome(x := s.number()), {"x": bm.Classical(validation="gold", depends_on="~ y")}
    return s.table(errors, y=y, x=s.rng.normal(x + 0.4 * y, 0.6), gold=s.some(x))


def _outside(s):
    """The other people's true values are higher, and half as spread again."""
    y, gold = s.outcome(x := s.number()), s.rng.normal(1, 1.5, s.rows // 3)
    study = bm.ValidationStudy(pd.DataFrame({"x": s.rng.normal(2 + 0.6 * gold, 0.4), "gold": gold}), "gold")
    return s.table({"x": bm.Systematic(study)}, y=y, x=s.rng.normal(2 + 0.6 * x, 0.4))


def _limit_alone(s):
    """About 36% are below the limit."""
    y, errors = s.outcome(logs := s.number()), {"x": bm.Classical(0, limit=0.7)}
    return s.table(errors, "y ~ log(x) + z", parameter="log(x)", y=y, x=np.exp(logs).clip(0.7))


def _limit(s):
    y = s.outcome(x := s.number())
    return s.table({"x": bm.Classical(0.5, limit=-0.4)}, y=y, x=s.rng.normal(x, 0.5).clip(-0.4))


def _multiplicative(s):
    y = s.outcome(x := np.exp(0.5 + 0.45 * s.number()))
    columns = {f"x{i}": x * np.exp(s.rng.normal(0, 0.35, s.rows)) for i in (1, 2)}
    return s.table({"x": bm.Classical(replicates=list(columns), scale="log")}, y=y, **columns)


def _confounder(s):
    smoker = s.category()
    x, errors = s.number() + 0.8 * smoker, {"x": bm.Classical(0.6), "c": bm.Misclassified(SENSITIVITY, SPECIFICITY)}
    return s.table(errors, "y ~ x + c + z", y=s.outcome(x + smoker), x=s.rng.normal(x, 0.6), c=s.misread(smoker))


def _noisy_outcome(s):
    x, se = s.number(), s.rng.uniform(0.2, 2, s.rows)
    y = s.rng.normal(s.rng.normal(x + 0.3 * s.z, 0.5), se)
    return s.table({"y": bm.Classical("se")}, family="gaussian", y=y, x=x, se=se)


def _biased_outcome(s):
    y = s.rng.normal((x := s.number()) + 0.3 * s.z)
    return s.table(
        {"y": bm.Systematic("gold")}, family="gaussian", y=s.rng.normal(2 + 0.6 * y, 0.5), x=x, gold=s.some(y)
    )


KINDS = {
    "classical": _classical,
    "misclassified, known": _known,
    "misclassified, priors": _uncertain,
    "misclassified, two-phase validation": _two_phase,
    "misclassified, differential": _recall_bias,
    "misclassified, three readings": _repeated,
    "misclassified, three categories": _three,
    "misclassified outcome": _diagnosis,
    "systematic, validation": _systematic,
    "systematic, unbiased replicates": _unbiased,
    "differential": _differential,
    "outside study": _outside,
    "limit alone": _limit_alone,
    "limit and noise": _limit,
    "multiplicative": _multiplicative,
    "noisy exposure, misclassified confounder": _confounder,
    "numeric outcome, known SDs": _noisy_outcome,
    "numeric outcome, systematic": _biased_outcome,
}


def study(seed, kind, rows=500):
    return KINDS[kind](_Study(seed, rows))
