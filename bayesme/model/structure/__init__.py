"""Linear predictors, the grouping of rows into units, and the selection of units into a study."""
