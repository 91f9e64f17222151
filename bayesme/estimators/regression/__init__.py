"""The published estimators of a regression with measurement error: naive, regression calibration and SIMEX."""
