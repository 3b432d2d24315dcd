"""Discriminant rules, signatures, and measures of how well they classify."""
