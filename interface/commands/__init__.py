"""A module for each command: its flags, and what it prints. They import the library only when they run."""
