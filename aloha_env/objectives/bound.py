"""A lower bound that knows where it came from."""

from typing import Any


class Bound(float):
    """A figure that no policy within the budget can beat. `confidence` is None unless it comes from sampling."""

    method: str
    confidence: float | None

    def __new__(cls, value: float, method: str, confidence: float | None = None) -> "Bound":
        bound = super().__new__(cls, value if value > 0 else 0.0)  # which also covers NaN and -0
        bound.method = method
        bound.confidence = confidence
        return bound

    def __getnewargs__(self) -> tuple[Any, ...]:
        return float(self), self.method, self.confidence

    @property
    def description(self) -> str:
        return self.method if self.confidence is None else f"{self.method}, {100 * self.confidence:g}% confidence"

    def to_dict(self) -> dict[str, Any]:
        return {"lower_bound": float(self), "method": self.method, "confidence": self.confidence}
