"""The between-study model, fitted in NumPy, and what it says of a further study."""
