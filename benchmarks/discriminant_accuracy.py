"""Cross-validated error and Brier score of every classifier on the Khan and Singh data, in the same ten folds.

python benchmarks/discriminant_accuracy.py
"""

import warnings

from crossde import datasets
from crossde.discriminant import classify

RECIPES = {
    "Shrinkage, FNDR selection (the default)": {"method": "shrinkage"},
    "Shrinkage, all genes": {"method": "shrinkage", "select": "none"},
    "Diagonal, FNDR selection": {"method": "diagonal"},
    "Fisher, all genes": {"method": "fisher"},
    "Sparse, loadings tuned": {"method": "sparse"},
    "Bayesian, all genes": {"method": "bayes"},
}


def main() -> None:
    warnings.simplefilter("ignore", UserWarning)
    tables = [X.assign(diagnosis=y) for X, y in (datasets.khan2001(srbct_only=True), datasets.singh2002())]
    print("| Method | Khan: error | Brier score | Singh: error | Brier score |\n" + "|---" * 5 + "|")
    for name, options in RECIPES.items():
        results = [classify(table, "diagnosis", **options) for table in tables]
        cells = [f"{one.error:.1%} | {one.brier:.4f}{'' if one.converged else ', not converged'}" for one in results]
        print(f"| {name} | {' | '.join(cells)} |", flush=True)
    print(f"| Guessing | {' | '.join(f'{one.baseline_error:.1%} | {one.baseline_brier:.4f}' for one in results)} |")


if __name__ == "__main__":
    main()
