"""The run folder, and each of its files."""
