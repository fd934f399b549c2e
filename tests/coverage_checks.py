"""Checks of confidence intervals. Each bounds the width, as an infinite one always covers."""


def covers(low, high, exact, max_width):
    """Tell whether the interval contains `exact`, and is at most `max_width` times it wide."""
    return low <= exact <= high and high - low <= max_width * abs(exact)


def nearly_covers(value, low, high, exact, max_width):
    """Check a single 95% interval at twice its size, which one seed in ten thousand would miss."""
    return covers(2 * low - value, 2 * high - value, exact, 2 * max_width)
