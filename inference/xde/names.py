"""The names of the model's parameters and of what a run records. Importing them loads no JAX."""

HYPERPARAMETERS = ("xi", "c2", "gamma2", "a", "b", "r", "rho", "tau2R", "tau2Rho", "l", "t", "lambda", "theta")
GENE_PARAMETERS = ("nu", "Delta", "delta", "sigma2", "phi")
# In the order of the vignette's moves 1 to 17, and of the columns in R's logs.
PARAMETERS = (
    *("nu", "Delta", "a", "b", "c2", "gamma2", "r", "rho", "delta", "xi"),
    *("sigma2", "t", "l", "phi", "theta", "lambda", "tau2R", "tau2Rho"),
)
POTENTIAL_TERMS = ("expression", *PARAMETERS)
ACCEPTANCE_PREFIX = "acceptance_"
