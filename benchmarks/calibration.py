"""Whether the samplers are calibrated, and whether that check can fail."""

from collections.abc import Iterator
from typing import Any

from benchmarks.common import CONFIG, SEED, announce, table
from validation.calibration import QUANTITIES, p_values


def rows() -> Iterator[list[Any]]:
    faults = {"gibbs": "without the proposal's density", "nuts": "without the normaliser"}
    for method, model_name in [("gibbs", "sde1"), ("nuts", "sde1"), ("nuts", "sde2")]:
        sound, broken = p_values(
            method, model_name, CONFIG["samplers"]["calibration_replicates"], SEED
        )
        yield [f"{method}, {model_name}", *sound]
        if (method, model_name) != ("nuts", "sde1"):
            yield [f"{method}, {model_name}, {faults[method]}", *broken]


if __name__ == "__main__":
    announce("Calibration")
    table("P-values of uniform ranks", ["Sampler", *QUANTITIES], rows())
