"""A gene's answer: its columns, the lists, and their words. It takes any posterior, and knows no sampler."""
