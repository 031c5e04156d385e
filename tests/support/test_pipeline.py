import pytest

from bassjax.support.pipeline import ahead


def test_items_keep_their_order_and_an_error_comes_in_its_place():
    made = ahead(None if i == 1 else 6 // (3 - i) for i in range(5))
    assert [next(made) for _ in range(3)] == [2, None, 6]
    with pytest.raises(ZeroDivisionError):
        next(made)
