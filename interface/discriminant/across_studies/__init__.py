"""A signature that is trained on several studies, and tested on each of them in turn."""
