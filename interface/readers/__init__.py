"""The one reader behind every command: a module per format, and the steps from a table to named values."""
