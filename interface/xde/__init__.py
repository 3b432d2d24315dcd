"""The XDE model as a posterior: by chains, or by the quick fit."""
