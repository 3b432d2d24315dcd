"""The quick fit: expectation propagation for the genes, and the mode of the hyperparameters. It is all NumPy."""
