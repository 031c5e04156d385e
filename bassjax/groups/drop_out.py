"""Curves that end early because of their values, as when an animal leaves a study once it is ill.

The survivors' mean is then biased. So each curve that has ended goes on by the survivors'
increments, given its own first and latest values (Diggle, Farewell and Henderson, 2007).
"""

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import sparse

Rows = Float[np.ndarray, "units t"]
Marks = Bool[np.ndarray, "units t"]
Owners = Int[np.ndarray, " units"]
_CLEAR, _FEWEST = 2.0, 3  # the z score of the values at which curves end, and those curves
_RIDGE = 0.05  # on the regression, as a share of each predictor's sum of squares


def summing(owner: Owners) -> sparse.csr_array:
    """A matrix that adds up the rows that have the same owner."""
    return sparse.csr_array((np.ones(len(owner)), (owner, np.arange(len(owner)))))


def _sums(owner: Owners, values: np.ndarray) -> np.ndarray:
    """For each unit, the sum over the units that have the same owner."""
    return (summing(owner) @ values.reshape(len(owner), -1))[owner].reshape(values.shape)


def _depends_on_values(value: Rows, going: Marks, group: Owners, family: Owners) -> np.ndarray:
    """For each unit, whether in its family the curves end at unusually high or low values."""
    count = _sums(group, going)
    deviation = going * (value - _sums(group, going * value) / count)
    z = np.nan_to_num(deviation / np.sqrt(_sums(group, deviation**2) / count))
    ends = going[:, :-1] & ~going[:, 1:] & (count[:, 1:] > 1)
    total, number = (_sums(family, x.sum(axis=1)) for x in (z[:, :-1] * ends, ends))
    return (number >= _FEWEST) & (abs(total) > _CLEAR * np.sqrt(number))


def _carried_on(value: Rows, going: Marks, carried: Marks, group: Owners, family: Owners) -> Rows:
    """A survivor's change is its influence on those that it stands in for, so that the spread
    between units holds their doubt."""
    state, influence = value.copy(), np.zeros_like(value)
    for j in np.flatnonzero(carried.any(axis=0)):
        alive = going[:, j, None]
        columns = np.column_stack([state[:, j - 1], state[:, 0], value[:, j] - state[:, j - 1]])
        survivors = _sums(group, alive * 1.0)
        means = np.nan_to_num(_sums(group, alive * columns) / survivors)
        x, increment = (columns - means)[:, :2], (columns - means)[:, 2:]
        squares = _sums(family, alive[..., None] * x[:, :, None] * x[:, None])
        inverse = np.linalg.pinv(squares * (1 + _RIDGE * np.eye(2)), hermitian=True)
        slopes = np.einsum("uij,uj->ui", inverse, _sums(family, alive * x * increment))
        expected = np.vecdot(x, slopes)
        state[:, j] = np.where(carried[:, j], state[:, j - 1] + means[:, 2] + expected, value[:, j])
        gone = carried[:, j, None]
        share = (_sums(group, gone * 1.0) / survivors)[:, 0]
        share += np.einsum("ui,uij,uj->u", _sums(group, gone * x), inverse, x)
        own = np.where(alive[:, 0], np.nan_to_num(share) * (increment[:, 0] - expected), 0)
        own -= _sums(group, own) / _sums(group, np.ones_like(own))
        influence[:, j] = (1 + slopes[:, 0]) * influence[:, j - 1] + own
    return state + influence - value


@np.errstate(all="ignore")
def completed(value: Rows, present: Marks, group: Owners, family: Owners) -> tuple[Rows, Marks]:
    """The change to each unit's values, and where it is carried on."""
    going = np.maximum.accumulate(present[:, ::-1], axis=1)[:, ::-1]
    biased, change = _depends_on_values(value, going, group, family), np.zeros_like(value)
    carried = ~going & (_sums(group, going) > 1) & biased[:, None]
    if biased.any():
        change[biased] = _carried_on(*(x[biased] for x in (value, going, carried, group, family)))
    return change, carried
