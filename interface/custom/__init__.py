"""A user's own model as a posterior: fitting it, its words, and its part of the report."""
