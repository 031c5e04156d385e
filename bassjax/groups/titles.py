"""The words on the axes of a comparison's pictures."""

from typing import NamedTuple

from bassjax.groups.design import GroupDesign
from bassjax.results.fits import Context
from bassjax.results.scales import ScaleName, link_for


class Titles(NamedTuple):
    t: str
    y: str
    within: str
    difference: str

    @classmethod
    def of(cls, context: Context, deriv: int, scale: ScaleName, design: GroupDesign) -> "Titles":
        (t, y), link = context.axis_labels, link_for(context.spec)
        y = f"{type(link).__name__.lower()} {y}" if link and scale == "link" else y
        within, difference = (
            design.factor_names[1],
            "adjusted " * bool(design.adjustments) + "difference",
        )
        return cls(
            t, f"slope of {y}" if deriv else y, "" if within == "within" else within, difference
        )
