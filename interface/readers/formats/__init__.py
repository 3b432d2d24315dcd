"""A module for each file format. ``readers.sources`` chooses among them."""
