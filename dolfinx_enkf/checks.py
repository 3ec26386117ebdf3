"""Checks on users' arguments, and the limits on their size."""

import math
import numbers
from typing import Any

import numpy as np

MAX_MEMBERS = 1_000_000
MAX_LEVELS = 8
MAX_SENSORS = 20_000
MAX_STEPS = 10_000_000


def listed(value: Any) -> list[Any]:
    """Return one object, a list or tuple of them, or ``None`` as a list."""
    values = value if isinstance(value, list | tuple) else [value]
    return [one for one in values if one is not None]


def flag(name: str, value: Any) -> bool:
    """Return ``value`` as a bool, or raise a ``ValueError`` if it is neither true nor false."""
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False, got {value!r}")
    return bool(value)


def optional_flag(name: str, value: Any) -> bool | None:
    """Return a flag, or ``None`` if the choice is left open."""
    return None if value is None else flag(name, value)


def finite(name: str, value: Any) -> float:
    """Return ``value`` as a float, or raise a ``ValueError`` that names it."""
    try:
        number = math.nan if isinstance(value, str | bool) else float(value)
    except (TypeError, ValueError, OverflowError):
        number = math.nan
    if not math.isfinite(number):
        raise ValueError(f"{name} must be a finite number, got {value!r}")
    return number


def positive(name: str, value: Any, *, or_zero: bool = False) -> float:
    """Return ``value`` as a float, or raise a ``ValueError`` if it is not positive."""
    number = finite(name, value)
    if number < 0 or (number == 0 and not or_zero):
        kind = "zero or positive" if or_zero else "positive"
        raise ValueError(f"{name} must be {kind}, got {value!r}")
    return number


def within(name: str, value: Any, low: float, high: float) -> float:
    """Return ``value`` as a float, or raise a ``ValueError`` if it is outside ``[low, high]``."""
    number = finite(name, value)
    if not low <= number <= high:
        raise ValueError(f"{name} must be between {low:g} and {high:g}, got {value!r}")
    return number


def whole(name: str, value: Any, low: int, high: float = math.inf) -> int:
    """Return ``value`` as an int, or raise a ``ValueError`` if it is not one in ``[low, high]``."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise ValueError(f"{name} must be a whole number, got {value!r}")
    number = int(value)
    if number < low:
        raise ValueError(f"{name} must be at least {low}, got {number}")
    if number > high:
        raise ValueError(f"{name} must be at most {high:,}, the limit, got {number:,}")
    return number


def time_text(time: float, apart_from: float | None = None) -> str:
    """Write a time for a message, with the digits that it needs: 1700000060, 0.1 or 1e-09.

    Round-off is hidden, unless it is all that tells ``time`` from the time ``apart_from``.
    """
    text = f"{time:.15g}"
    if apart_from is not None and apart_from != time and f"{apart_from:.15g}" == text:
        return repr(float(time))
    return text
