"""What a fit is to do: its model, its method and its inputs, once they have been checked."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple, cast

import numpy as np

from bassjax.data.categories import as_numbers
from bassjax.data.repeats import TimeUnit
from bassjax.data.times import UtcOffsets
from bassjax.inference.dispatch import Method
from bassjax.model.spec import PARTS, NoiseModel, Spec
from bassjax.options.advice import OptionError, Use
from bassjax.options.declared import (
    INPUTS,
    FitOptions,
    NoiseName,
    covariate_names,
)
from bassjax.options.settings import Compute
from bassjax.results.population import Population, noise_varies

_DEFAULT_COMPUTE = Compute()


def seasons_by_name(seasons: Any) -> dict[str, object]:
    """A season that is given no name is called by its length, as it was written."""
    if isinstance(seasons, str):
        parts = (text.rpartition("=") for text in seasons.split(","))
        pairs = [((name or length).strip(), length) for name, _, length in parts]
    elif isinstance(seasons, Mapping):
        pairs = [(str(name), length) for name, length in seasons.items()]
    else:
        pairs = [(str(length), length) for length in seasons] if np.iterable(seasons) else []
    if not pairs or len(dict(pairs)) < len(pairs) or set(dict(pairs)) & set(PARTS):
        raise OptionError(
            f"{{}} takes lengths with different names, other than {', '.join(PARTS)}, as in "
            f"week=7d,year=1y. It was given {seasons!r}.",
            Use("seasons"),
        )
    return dict(pairs)


class Setup(NamedTuple):
    spec: Spec
    method: Method
    options: FitOptions  # all of them, but for those that are inputs
    inputs: Mapping[str, Any]  # those of `INPUTS` that were given
    unit: TimeUnit | None = None  # where t has already become numbers
    utc_offsets: UtcOffsets = ()  # where zoned dates have already become UTC
    candidates: tuple[NoiseModel, ...] = ()  # that may yet be chosen in place of the spec's
    trims: bool = False  # whether clear outliers are left out

    def choosing(self, model: NoiseModel) -> "Setup":
        spec = replace(self.spec, errors=model.errors, noise=model.noise)
        return self._replace(spec=spec, candidates=(), trims=self.trims and not model.robust)

    def with_inputs(self, inputs: Mapping[str, object]) -> "Setup":
        """A copy with some inputs replaced, as for one block of the curves."""
        return self._replace(inputs={**self.inputs, **inputs})

    @property
    def asked(self) -> tuple[str, str]:
        return self.options["errors"], self.options["noise"]

    @property
    def learns(self) -> bool:
        return self.spec.share and not isinstance(self.options["share"], Population)

    def sharing(self, population: Population | None) -> "Setup":
        options = cast(FitOptions, {**self.options, "share": population or False})
        setup = self._replace(
            spec=replace(self.spec, share=population is not None), options=options
        )
        if population is None:
            return setup
        noise: NoiseName = "varying" if noise_varies(population) else "constant"
        return setup.choosing(NoiseModel(self.spec.errors, noise))

    def input_at(self, place: str) -> tuple[str, Any]:
        """The name and the value of the input that goes there, which may be None."""
        given = (pair for pair in self.inputs.items() if INPUTS[pair[0]].place == place)
        return next(given, (place, None))

    @property
    def lengths(self) -> tuple[str, Any]:
        """The name and the value of the period, the season or the seasons, which may be None."""
        several = self.options["seasons"]
        return self.input_at("repeat") if several is None else ("seasons", seasons_by_name(several))

    @property
    def covariates(self) -> dict[str, Any]:
        """The covariates' values by name, in the order of the spec."""
        given = self.inputs.get("covariates")
        columns = as_numbers({x: given[x] for x in covariate_names(given)}, self.spec.levels)  # type: ignore[index]
        return {name: columns[name] for name in self.spec.covariates}

    @property
    def compute(self) -> Compute:
        return self.options["compute"] or _DEFAULT_COMPUTE
