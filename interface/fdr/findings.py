"""What an analysis found, as plain data. The words, the plots and the report take it."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from crossde.errors import require_choice
from crossde.fdr.bayes import BayesFdr
from crossde.fdr.efron import LocalFdr
from crossde.fdr.strimmer import GrenanderFdr


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Findings:
    """The data of an ``Analysis``, which explains each field."""

    source: pd.DataFrame
    results: pd.DataFrame
    methods: pd.DataFrame
    local: LocalFdr | None
    grenander: GrenanderFdr | None
    bayes: BayesFdr | None
    pi0: float
    n_tests: int
    alpha: float
    signed: bool
    coordinates: pd.DataFrame | None
    notices: tuple[str, ...]
    options: dict[str, object]

    @property
    def table(self) -> pd.DataFrame:
        """The user's columns, then the results. One whose name the user has taken gets the prefix ``crossde_``."""
        table = self.source.copy()
        for name, values in self.results.items():
            while name in table.columns:
                name = f"crossde_{name}"
            table[name] = values.to_numpy()
        return table

    @property
    def converged(self) -> bool:
        """False only if the Bayesian fdr was fitted, and its chains did not converge."""
        return self.bayes is None or self.bayes.converged

    def discoveries(self, method: str) -> np.ndarray:
        """Which tests a method calls, at its threshold in ``methods``.

        Parameters
        ----------
        method : str
            A row of ``methods``, such as "bh" or "local_fdr".

        Returns
        -------
        ndarray of bool, (test,)
            In the order of the table.
        """
        require_choice("method", method, tuple(self.methods.index))
        return is_called(self.results[method], self.methods.loc[method, "threshold"])


def is_called(values: pd.Series, threshold: float) -> np.ndarray:
    return values.to_numpy() < threshold
