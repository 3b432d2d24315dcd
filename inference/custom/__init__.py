"""Fitting any NumPyro model that ends in ``normal_mixture``: its mode, NUTS in the mode's metric, and the genes."""
