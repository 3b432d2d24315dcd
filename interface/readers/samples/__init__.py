"""Sample sheets, and how they join a file's samples."""
