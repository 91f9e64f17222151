"""What every design shares: `Model`, `Fit`, priors, error models, formulas and exceptions."""
