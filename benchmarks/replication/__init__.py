"""Yardsticks for what will hold in the next study."""
