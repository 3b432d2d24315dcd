"""The fast move set. It adapts during warm-up only; docs/sampler.md describes each move."""
