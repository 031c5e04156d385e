"""The sizes beyond which a file is refused, and the error for a user's mistake."""

import os

_BYTES_PER_NEW_POINT = 48
MOST_POINTS_PER_CURVE = 10_000_000
MOST_COLUMNS = 200_000
LONGEST_LINE = 16 << 20  # characters
LARGEST_UNPACKED = 256 << 30  # bytes of gzip or of a saved fit
LARGEST_WORKBOOK = 2 << 30  # bytes, unpacked
MOST_WORKBOOK_CELLS = 100_000_000
# Real tables of numbers pack about 4 to 1. Past this size, a far higher ratio is refused.
FREELY_UNPACKED, HIGHEST_PACKING = 256 << 20, 200


class InputError(ValueError):
    """The files or the flags need mending. The message says how."""


def check_limit(what: str, value: int, limit: int, remedy: str) -> None:
    if value > limit:
        raise InputError(f"{what} is past the limit of {limit:,}. {remedy}")


def check_packing(packed: int, unpacked: int, limit: int) -> None:
    allowed = min(limit, max(FREELY_UNPACKED, HIGHEST_PACKING * packed))
    check_limit("The unpacked size in bytes", unpacked, allowed, "Unpack it, or save it as CSV.")


def refuse_too_many_points(curves: int, each: int) -> None:
    """Refuse a prediction that memory cannot hold. Windows does not say how much there is."""
    remedy = "Ask for fewer points, or for some of the curves at a time."
    check_limit("A curve's number of new points", each, MOST_POINTS_PER_CURVE, remedy)
    if hasattr(os, "sysconf"):
        most = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") // _BYTES_PER_NEW_POINT
        check_limit("For this memory, the number of new points", curves * each, most, remedy)
