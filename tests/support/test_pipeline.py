import pytest

from bassjax.support.pipeline import ahead, feeding


def test_items_keep_their_order_and_an_error_comes_in_its_place():
    made = ahead(None if i == 1 else 6 // (3 - i) for i in range(5))
    assert [next(made) for _ in range(3)] == [2, None, 6]
    with pytest.raises(ZeroDivisionError):
        next(made)


def feed(consume, count):
    with feeding(consume) as give:
        for i in range(count):
            give(i)


def test_a_consumer_gets_everything():
    got = []
    feed(got.extend, 20)
    assert got == list(range(20))


@pytest.mark.parametrize("count", [3, 50])
def test_a_consumer_that_fails_stops_the_giver(count):
    with pytest.raises(ZeroDivisionError):
        feed(lambda items: [1 / (i - 2) for i in items], count)
