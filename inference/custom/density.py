"""A model function as a density of one flat, unconstrained vector."""

import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro import handlers
from numpyro.distributions.transforms import biject_to
from numpyro.infer.util import potential_energy

from crossde.errors import InputError
from crossde.inference.compilation import tuned_jit
from crossde.models.normal_mixture import NormalMixture, require_values

MOST_PARAMETERS = 1000  # the metric is a dense matrix


class Site(NamedTuple):
    shape: tuple[int, ...]
    dimensions: tuple[str | None, ...]  # the names that its plates and ``event_dims`` give
    free_shape: tuple[int, ...] | None  # None if it is deterministic


class Values(NamedTuple):
    """What a model says at one position."""

    sites: dict[str, Any]
    log_priors: dict[str, Any]
    weights: Any
    covariances: Any


class Density:
    """It needs double precision, and runs on the default device."""

    def __init__(self, model: Callable[[Any], Any], data: Any, platform: str, programs: dict | None = None) -> None:
        """Densities that are given one dict of ``programs`` share what they compile, as for shuffled data."""
        self.model, self.data, self.platform = model, data, platform
        self.programs = {} if programs is None else programs
        self.sites: dict[str, Site] = {}
        self.unkept: list[str] = []  # deterministic sites that are too large to store
        jax.eval_shape(self._explore)
        self.free = {name: site.free_shape for name, site in self.sites.items() if site.free_shape is not None}
        self.size = sum(math.prod(shape) for shape in self.free.values())
        if self.size > MOST_PARAMETERS:
            largest = max(self.free, key=lambda name: math.prod(self.free[name]))
            raise InputError(
                f"It has {self.size:,} parameters, most of them in {largest!r}, and at most {MOST_PARAMETERS:,} can be "
                "fitted. Let what varies by gene be a kind of normal_mixture, which integrates it out."
            )

    def potential(self, position: Array) -> Array:
        return potential_energy(self._in_full_precision, (self.data,), {}, self._unflattened(position))

    def _in_full_precision(self, data: Any) -> None:
        """The model. If it multiplies float32 matrices, a GPU would otherwise keep three digits of each term."""
        with jax.default_matmul_precision("highest"):
            self.model(data)

    @cached_property
    def with_gradient(self) -> Callable[[np.ndarray], tuple[float, np.ndarray]]:
        compiled = self._compiled(jax.value_and_grad(self.potential))
        return lambda position: jax.device_get(compiled(position))

    def _compiled(self, function: Callable) -> Callable:
        """The data, which the model sees as constants, become arguments. So equal models have equal programs."""
        origin = np.zeros(self.size)
        traced, shapes = jax.make_jaxpr(function, return_shape=True)(origin)
        constants = jax.device_put(traced.consts)
        lowered = tuned_jit(partial(jax.core.eval_jaxpr, traced.jaxpr), self.platform).lower(constants, origin)
        if (program := self.programs.get(text := lowered.as_text())) is None:
            program = self.programs[text] = lowered.compile()
        return lambda position: jax.tree.unflatten(jax.tree.structure(shapes), program(constants, position))

    def values(self, position: np.ndarray) -> Values:
        """They are checked here, since a model that is being traced cannot see its numbers."""
        values = jax.device_get(self._values(position))
        require_values(values.weights, values.covariances)
        return values

    def draws(self, positions: np.ndarray) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
        """The sites and their log priors at (chain, draw) positions."""
        each = jax.jit(lambda flat: jax.lax.map(lambda position: self._traced_values(position)[:2], flat))
        values = jax.device_get(each(positions.reshape(math.prod(positions.shape[:2]), self.size)))
        return jax.tree.map(lambda x: x.reshape(*positions.shape[:2], *x.shape[1:]), values)

    @cached_property
    def _values(self) -> Callable[[np.ndarray], Values]:
        return self._compiled(self._traced_values)

    def _traced_values(self, position: Array) -> Values:
        free = self._unflattened(position)
        trace = self._trace(lambda site: biject_to(site["fn"].support)(free[site["name"]]))
        mixture = _mixture_site(trace)["fn"]
        log_priors = {name: trace[name]["fn"].log_prob(trace[name]["value"]) for name in self.free}
        sites = {name: jnp.asarray(trace[name]["value"], float) for name in self.sites}
        return Values(sites, log_priors, mixture.weights, mixture.covariances)

    def _unflattened(self, position: Array) -> dict[str, Array]:
        parts = jnp.split(position, np.cumsum([math.prod(shape) for shape in self.free.values()]))
        return {name: part.reshape(shape) for (name, shape), part in zip(self.free.items(), parts, strict=False)}

    def _trace(self, value_of: Callable[[dict], Array]) -> dict[str, dict]:
        def substitute(site: dict) -> Array | None:
            return value_of(site) if site["type"] == "sample" and not site["is_observed"] else None

        substituted = handlers.substitute(self._in_full_precision, substitute_fn=substitute)
        return handlers.trace(substituted).get_trace(self.data)

    def _explore(self) -> None:
        free_shapes = {}

        def centre(site: dict) -> Array:
            if site["fn"].support.is_discrete:
                raise InputError(
                    f"Its parameter {site['name']!r} is discrete, which NUTS cannot sample. Make its values kinds of "
                    "normal_mixture, which sums over them."
                )
            transform = biject_to(site["fn"].support)
            free_shapes[site["name"]] = transform.inverse_shape(site["fn"].shape(site["kwargs"]["sample_shape"]))
            return transform(jnp.zeros(free_shapes[site["name"]]))

        trace = self._trace(centre)
        # The genes' posterior is computed later from the fit's own data, so the model may not have seen others.
        mixture = _mixture_site(trace)
        if not (_is_same(mixture["fn"].se, self.data.se) and _is_same(mixture["value"], self.data.effect)):
            raise InputError(
                "normal_mixture must observe data.effect and data.se whole and unchanged. Choose among the genes and "
                "studies, or adjust their values, before the fit."
            )
        for name, site in trace.items():
            if site["type"] == "param":
                raise InputError(f"{name!r} is a numpyro.param, which has no prior. Use numpyro.sample.")
            if site["type"] == "deterministic" and jnp.size(site["value"]) > MOST_PARAMETERS:
                self.unkept.append(name)
            elif name in free_shapes or site["type"] == "deterministic":
                if name in ("chain", "draw") or "/" in name:
                    raise InputError(
                        f"Its site {name!r} cannot be stored, since ArviZ keeps 'chain' and 'draw' for its axes and "
                        "'/' for its groups. Rename it, or give handlers.scope the divider '.'."
                    )
                self.sites[name] = Site(jnp.shape(site["value"]), _dimensions(site), free_shapes.get(name))


def _mixture_site(trace: dict[str, dict]) -> dict:
    observed = [site for site in trace.values() if site["type"] == "sample" and site["is_observed"]]
    mixtures = [site for site in observed if isinstance(site["fn"], NormalMixture)]
    if len(mixtures) != 1:
        flaw = "says nothing of the genes' effects" if observed else "observes nothing"
        raise InputError(f"It {flaw}. End it with one call of crossde.models.normal_mixture(data, ...).")
    return mixtures[0]


def _is_same(seen: Any, given: np.ndarray) -> bool:
    return not isinstance(seen, jax.core.Tracer) and np.array_equal(seen, given, equal_nan=True)


def _dimensions(site: dict) -> tuple[str | None, ...]:
    rank, events = jnp.ndim(site["value"]), site["fn"].event_dim if "fn" in site else 0
    names = {frame.dim - events: frame.name for frame in site.get("cond_indep_stack", ())}
    given = site.get("infer", {}).get("event_dims", ())
    names |= {place - len(given): name for place, name in enumerate(given)}
    return tuple(names.get(axis) for axis in range(-rank, 0))
