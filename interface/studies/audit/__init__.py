"""What may spoil a fit, found before any sampling."""
