"""Predictions for new samples, measured against their known classes."""
