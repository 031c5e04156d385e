"""A batch of curves as data: checked, sorted, scaled and padded."""
