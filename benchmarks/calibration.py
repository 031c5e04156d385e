"""Whether the samplers are calibrated, and whether that check can fail."""

from collections.abc import Iterator
from itertools import product
from typing import Any

from benchmarks.common import CONFIG, SEED, announce, table
from validation.calibration import FAULTS, QUANTITIES, p_values


def rows() -> Iterator[list[Any]]:
    for method, model_name in [
        ("gibbs", "sde1"),
        *product(("nuts", "hmc"), ("sde1", "sde2")),
    ]:
        sound, broken = p_values(
            method, model_name, CONFIG["samplers"]["calibration_replicates"], SEED
        )
        yield [f"{method}, {model_name}", *sound]
        if method == "gibbs" or model_name == "sde2":
            yield [f"{method}, {model_name}, without {FAULTS[method][1]}", *broken]


if __name__ == "__main__":
    announce("Calibration")
    table("P-values of uniform ranks", ["Sampler", *QUANTITIES], rows())
