"""A run from start to end: its plan, ``fit`` and ``Fit``, and its folder."""
