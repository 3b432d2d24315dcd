"""The Metropolis–Hastings kernel of the XDE model, and the driver of its chains."""
