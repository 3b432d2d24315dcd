"""Studies as the analyses see them: reading, matching genes, and the audit."""
