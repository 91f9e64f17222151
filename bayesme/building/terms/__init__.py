"""The terms of the outcome's linear predictor, as arrays over rows."""
