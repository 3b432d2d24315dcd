"""After a fit: planning a further study, and judging it once it is done."""
