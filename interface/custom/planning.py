"""The checks of a fit with a user's model, made before anything is computed or written."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field
from typing import Any

import jax

from crossde.custom.draws import name_of, source_of
from crossde.custom.posterior import GROUP
from crossde.errors import InputError, some
from crossde.genes.results import Results
from crossde.inference.compilation import Placement
from crossde.inference.custom.chains import MAX_DRAWS, WARMUP
from crossde.inference.custom.density import Density
from crossde.runs.files import beginning_of_results, read_results
from crossde.runs.plan import Plan, aligned_for_fit
from crossde.runs.store.run_folder import RunFolder
from crossde.settings.definition import OF_XDE, Settings, changed_among
from crossde.studies.audit.auditing import audit
from crossde.studies.model_data import as_model_data
from crossde.studies.study import AnyStudy
from crossde.xde import devices


@dataclass(frozen=True)
class CustomPlan(Plan):
    source: Density | Results = field(repr=False)  # the model, or a stored run whose posterior is kept
    placement: Placement

    def on_its_device(self) -> AbstractContextManager[Any]:
        return self.placement.as_default()

    @property
    def method(self) -> str:
        return "The run's own model is not fitted again: its stored posterior is kept."

    @property
    def notices(self) -> list[str]:
        unkept = self.source.unkept if isinstance(self.source, Density) else []
        return super().notices + [f"The model's sites {some(unkept)} are too large to store."] * bool(unkept)


@contextmanager
def faults_explained(model: Callable) -> Iterator[None]:
    """Any other error is in the user's own code, and keeps its traceback."""
    try:
        yield
    except InputError as error:
        raise InputError(f"The model {name_of(model)} cannot be fitted. {error}") from error


def plan_custom(
    studies: Sequence[AnyStudy],
    settings: Settings,
    model: Callable | None,
    folder: RunFolder | None,
    resume: bool,
    device: str,
) -> CustomPlan:
    if of_xde := changed_among(settings, OF_XDE):
        raise InputError(f"The settings {some(of_xde)} are XDE's, and mean nothing to your own model. Leave them out.")
    if model is None and not resume:
        raise InputError('The model "custom" stands for a function. Give that: crossde.fit(studies, model=function).')
    if getattr(model, "__module__", "") in ("crossde.models.xde", "crossde.models.xde_collapsed"):
        raise InputError('XDE has a sampler of its own: set model to "shared" or "per-study", and not to its function.')
    placement, aligned = devices.choose_placement(device, False), aligned_for_fit(studies, settings)
    if folder is not None and resume:
        beginning_of_results(folder).require_same_run(aligned, settings, folder.path)
        _require_same_model(stored := read_results(folder), settings, model, folder)
    if model is None:
        return CustomPlan(aligned, audit(aligned), settings, folder, stored, placement)
    with jax.enable_x64(True), placement.as_default(), faults_explained(model):
        density = Density(model, as_model_data(aligned), placement.platform)
    if not density.size:  # the mode is then all that there is
        settings = settings.replace(quick=True)
    if not settings.quick:
        warmup = WARMUP if settings.warmup is None else settings.warmup
        settings = settings.replace(warmup=warmup, max_draws=settings.max_draws or MAX_DRAWS)
    return CustomPlan(aligned, audit(aligned), settings, folder, density, placement)


def _require_same_model(stored: Results, settings: Settings, model: Callable | None, folder: RunFolder) -> None:
    kept = stored.groups[GROUP].attrs
    if model is not None and (name_of(model), source_of(model)) != (kept["model"], kept["source"]):
        raise InputError(
            f"Cannot resume {folder.path}: it was fitted with {kept['model']}, whose code is not that of the function "
            "given. Use another folder, or overwrite in place of resume."
        )
    of_model = ("draws", "max_draws", "permutations", *["alpha"] * bool(settings.permutations))
    if model is None and (changed := changed_among(settings, of_model, stored.settings)):
        raise InputError(
            f"Changing {some(changed)} needs the model {kept['model']}, and a run stores no code. In Python, call "
            f"crossde.fit with model={kept['model']} and resume=True."
        )
