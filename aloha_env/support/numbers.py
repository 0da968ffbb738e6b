"""How figures are written, in every table, message and `repr`."""

_EVEN = 0.1  # the share of its half width by which an interval may lean, and still be written with ±


def three_digits(value: float) -> str:
    """For a figure without an interval. A large number gets all its digits, and no exponent."""
    return f"{value:#.3g}" if abs(value) < 99.95 else f"{value:.0f}"


def with_interval(value: float, low: float, high: float) -> str:
    """A value and half its interval, to the digits that the interval supports. A lopsided one gets both ends."""
    half = (high - low) / 2
    lean = abs((high + low) / 2 - value)
    if 0 < abs(value) < 1e-4:
        is_lopsided = lean > _EVEN * half + 1e-9 * abs(value)
        return f"{three_digits(value)} " + (f"({low:.2g} to {high:.2g})" if is_lopsided else f"± {half:.1g}")
    digits = next((places for places in range(6) if half * 10**places >= 3), 6 if half > 1e-9 else 3)
    if lean > max(_EVEN * half, 0.5 / 10**digits):
        return f"{value:.{digits}f} ({low:.{digits}f} to {high:.{digits}f})"
    return f"{value:.{digits}f} ± {half:.{digits}f}"
