"""How figures are written, in every table, message and `repr`."""


def three_digits(value: float) -> str:
    """For a figure without an interval. A large number gets all its digits, and no exponent."""
    return f"{value:#.3g}" if abs(value) < 99.95 else f"{value:.0f}"


def with_interval(value: float, low: float, high: float) -> str:
    """A value and half its interval, to the digits that the interval supports."""
    half = (high - low) / 2
    if 0 < abs(value) < 1e-4:
        return f"{three_digits(value)} ± {half:.1g}"
    digits = next((places for places in range(6) if half * 10**places >= 3), 6 if half > 1e-9 else 3)
    return f"{value:.{digits}f} ± {half:.{digits}f}"
