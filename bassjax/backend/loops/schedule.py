"""How loops along the points are laid out."""

from typing import NamedTuple


class Schedule(NamedTuple):
    """How the sweeps are laid out. It changes the speed, and the answer only by rounding.

    With `blocked`, a pair of sweeps takes about 5√n sequential steps instead of 2n, for about
    twice the arithmetic. `lanes` sweeps only that many blocks at a time, which suits a CPU's
    cache. `unroll` is passed to `lax.scan`.

    The other fields are for `fit` to set, once it has checked the hardware. With `kernel`, a
    sweep is one GPU kernel. With `ordered`, sums keep their order where scatters would not.
    With `in_numpy`, the code will be interpreted, and needs none of the forms that suit XLA.
    With `whole_loops`, a CPU compiles each loop as one kernel, so its steps cost next to nothing.
    """

    blocked: bool = False
    unroll: int = 1
    lanes: int | None = None
    kernel: bool = False
    ordered: bool = False
    in_numpy: bool = False
    whole_loops: bool = False

    @property
    def counts_launches(self) -> bool:
        """Whether it is for an accelerator, on which wide steps are cheap and many are dear."""
        return self.ordered and self.lanes is None


SEQUENTIAL = Schedule()
