"""Everything that controls a fit: the settings, their checks, and their TOML file."""
