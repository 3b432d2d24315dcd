"""Which genes differ across studies: the settings of an XDE fit, and running it."""
