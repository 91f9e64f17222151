"""The joint model of true values, readings and outcome, and all that is derived from it."""
