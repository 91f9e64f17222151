"""`Model` and `Fit`, and the functions that take them."""
