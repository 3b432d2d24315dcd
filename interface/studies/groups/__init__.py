"""What the studies are: their sheet and descriptors, and which of them share samples."""
