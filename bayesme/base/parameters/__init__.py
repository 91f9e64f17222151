"""Parameters, their priors, and the unconstrained space in which they are searched."""
