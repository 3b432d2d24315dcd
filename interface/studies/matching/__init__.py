"""Matching genes between studies, id maps and gene sets."""
