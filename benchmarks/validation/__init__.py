"""The checks of docs/validation.md. The tests run a quick form of each."""
