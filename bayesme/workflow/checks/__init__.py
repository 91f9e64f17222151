"""How a fit is checked against its data: the few misfits that every fit looks for, and the statistics of `check`."""
