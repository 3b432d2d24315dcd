"""One study's part in a gene's marginal likelihood, as a closed-form function of that study's prior sd.

A gene's ν or Δ is s ∘ z, with prior sds s and a standardised z ~ N(0, K⁻¹). The data add hᵀx − ½ xᵀAx to the log
density of x = s ∘ z (see ``Evidence``), so the posterior of z has precision Q = K + ssᵀ ∘ A and information s ∘ h.

Single out study p, write t for its prior sd, and o for the other studies. Q_oo does not depend on t, and
Q_op = k + ta, with k = K_op and a = s_o ∘ A_op. The regression of z_o on z_p thus has the slope

    −Q_oo⁻¹ Q_op = u + tw,        u = −Q_oo⁻¹ k,    w = −Q_oo⁻¹ a.

Integrating z_o out leaves z_p normal, with the Schur complement of Q_oo as its precision:

    precision(t)   = Q_pp + Q_opᵀ(u + tw)            = (K_pp + kᵀu) + 2t aᵀu + t² (A_pp + aᵀw)
    information(t) = t h_p + (s_o ∘ h_o)ᵀ(u + tw)    = (s_o ∘ h_o)ᵀu + t (h_p + (s_o ∘ h_o)ᵀw)

Integrating z_p out too gives the log marginal likelihood, up to terms without t:

    ½ (information(t)² / precision(t) − log precision(t)).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from crossde.inference.xde.arithmetic import inner, inverse_sqrt, log, outer
from crossde.inference.xde.normal_layers import Correlation, Evidence


class Cavity(NamedTuple):
    """The normal posterior of z_p with the other studies integrated out, for any prior sd t. Arrays are (gene,).

    The borrowed terms are all that is left at t = 0: what the prior and the other studies say of z_p.
    """

    borrowed_precision: Array  # K_pp + kᵀu
    cross_precision: Array  # aᵀu, the coefficient of 2t
    own_precision: Array  # A_pp + aᵀw, the coefficient of t²
    borrowed_information: Array  # (s_o ∘ h_o)ᵀu
    own_information: Array  # h_p + (s_o ∘ h_o)ᵀw, the coefficient of t

    def precision(self, prior_sd: Array | float) -> Array:
        return self.borrowed_precision + prior_sd * (2 * self.cross_precision + prior_sd * self.own_precision)

    def log_evidence(self, prior_sd: Array | float) -> Array:
        precision = self.precision(prior_sd)
        return 0.5 * ((self.borrowed_information + self.own_information * prior_sd) ** 2 / precision - log(precision))

    def log_evidence_of_nu(self, prior_sd: Array) -> Array:
        """Each gene's log marginal likelihood, less that of a perfect fit, as in ``condition_nu``.

        For ν, A is diagonal and the cross term 0. Over one denominator the large terms in t² then cancel exactly.
        """
        borrowed, own = self.borrowed_information, self.own_information
        precision = self.precision(prior_sd)
        perfect = own**2 / jnp.where(self.own_precision > 0, self.own_precision, 1)
        numerator = borrowed * (borrowed + 2 * own * prior_sd) - perfect * self.borrowed_precision
        return 0.5 * (numerator / precision - log(precision))


class Removed(NamedTuple):
    """A study taken out of the genes' conditional, and what it takes to put it back. Arrays are (study, gene)."""

    cavity: Cavity
    column: Array  # its outer product is the study's share of the covariance; the rest is Q_oo⁻¹
    prior_slope: Array  # u, and 1 for the study itself
    data_slope: Array  # w, and 0 for the study itself

    def restore(self, covariance: Array, prior_sd: Array) -> Array:
        """The covariance of z, once the study has this prior sd."""
        slope = (self.prior_slope + prior_sd * self.data_slope) * inverse_sqrt(self.cavity.precision(prior_sd))
        return covariance - outer(self.column) + outer(lax.optimization_barrier(slope))


def remove_study(
    study: Array, covariance: Array, correlation: Correlation, evidence: Evidence, prior_sd: Array
) -> Removed:
    """Takes a study out of ``covariance``, which is Q⁻¹ at the present ``prior_sd``, without inverting a matrix."""
    correlation = correlation.like(prior_sd)
    others = (jnp.arange(len(prior_sd)) != study)[:, None]
    column = covariance[study] * inverse_sqrt(covariance[study, study])
    prior_link = others * correlation.inverse[study][:, None]  # k
    data_link = others * prior_sd * evidence.precision[study]  # a
    column, data_link = lax.optimization_barrier((column, data_link))
    shared = lax.optimization_barrier(inner(column, data_link))
    data_slope = lax.optimization_barrier(others * (column * shared - inner(covariance, data_link)))
    # From the slope at the present prior sd. As −Q_oo⁻¹k it would lose its digits as r nears 1.
    prior_slope = others * covariance[study] / covariance[study, study] - prior_sd[study] * data_slope
    prior_slope = lax.optimization_barrier(prior_slope)
    information = prior_sd * evidence.information
    cavity = Cavity(
        borrowed_precision=correlation.inverse[study, study] + inner(prior_link, prior_slope),
        cross_precision=inner(data_link, prior_slope),
        own_precision=evidence.precision[study, study] + inner(data_link, data_slope),
        borrowed_information=inner(information, prior_slope),
        own_information=evidence.information[study] + inner(information, data_slope),
    )
    return Removed(cavity, column, prior_slope + ~others, data_slope)
