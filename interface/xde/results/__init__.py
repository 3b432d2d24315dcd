"""A fit's results as plain data; their words, plots and report; and ``Fit`` on top."""
