"""Adjusted p-values and the local false discovery rate."""
