"""The classical methods, as ``jax.numpy`` functions on arrays."""
