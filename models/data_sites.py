"""What the two-group mixture and the LDAs share as NumPyro functions: checked data, and when those are observed."""

from typing import Any

import numpy as np
import numpyro
from jax import Array

from crossde.errors import InputError


def is_predicting() -> bool:
    """Predictive masks the model, and would hand an observed value back as if it were a draw."""
    return numpyro.get_mask() is False


def latent_key() -> Array:
    """The key for draws of what a model has integrated out."""
    key = numpyro.prng_key() if is_predicting() else None
    if key is None:
        raise InputError("Fit without latent=True, and then call Predictive(model, draws)(key, ..., latent=True).")
    return key


def labelled_samples(x: Any, labels: Any) -> tuple[np.ndarray, np.ndarray]:
    """The (sample, gene) values, and each sample's position among the sorted labels."""
    try:
        values = np.asarray(x, float)
    except (TypeError, ValueError):
        raise InputError("x must hold numbers alone, and cannot be traced, as by jit_model_args=True.") from None
    if values.ndim != 2 or np.shape(labels) != values.shape[:1]:
        raise InputError(
            f"x must be (sample, gene), with a label for each sample, but it has the shape {values.shape} and labels "
            f"{np.shape(labels)}. Transpose it if genes lie in rows."
        )
    both_named = hasattr(x, "loc") and hasattr(labels, "loc")
    if both_named and not x.index.equals(labels.index) and set(x.index) == set(labels.index):
        raise InputError("x and labels name the same samples in different orders. Give labels[x.index].")
    if any(label is None or str(label) in ("nan", "<NA>") for label in np.asarray(labels)):
        raise InputError("Some samples have no label. Drop them.")
    classes, codes = np.unique(np.asarray(labels), return_inverse=True)
    if not 1 < len(classes) < len(values):
        raise InputError(f"There must be two or more classes, and more samples; the labels have {len(classes)}.")
    _refuse_columns(~np.isfinite(values).all(axis=0), "have missing or infinite values")
    ranges = np.max([np.ptp(values[codes == code], axis=0) for code in range(len(classes))], axis=0)
    _refuse_columns(ranges <= 1e-12 * np.abs(values).max(axis=0), "do not vary within the classes")
    return values, codes


def _refuse_columns(is_faulty: np.ndarray, fault: str) -> None:
    if is_faulty.any():
        raise InputError(
            f"x has genes that {fault}: {is_faulty.sum():,}, of which the first is at index {is_faulty.argmax()}. "
            "Drop them."
        )
