"""A progress bar on a terminal, and plain lines in a log."""

import math
import os
import sys
import time
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

from tqdm import tqdm

_STYLES = ("bar", "log", "off")
_LAUNCHERS = ("mpirun", "mpiexec", "prterun", "orterun")
_LOG_SECONDS = 10.0


def choose_style(asked: str | None) -> str:
    """Return the style that the caller or the environment asks for, or else the one that fits."""
    style = asked or os.environ.get("DOLFINX_ENKF_PROGRESS") or ("bar" if _on_terminal() else "log")
    if style not in _STYLES:
        raise ValueError(f"progress must be 'bar', 'log' or 'off', got {style!r}")
    return style


class Progress:
    """Tells the user how far a run has come, on standard error.

    Args:
        style: ``"bar"``, ``"log"`` or ``"off"``.
        done: The units that earlier runs made.
        total: All units, if that is known.
        unit: What is counted.
    """

    def __init__(self, style: str, done: int, total: int | None, unit: str = "window") -> None:
        self._style = style
        self._first = self._done = done
        self._total = total
        self._unit = unit
        self._began = time.monotonic()
        self._logged = -math.inf
        self._unsaid = ""
        self._bar = None
        if style == "bar":
            self._bar = tqdm(
                total=total,
                initial=done,
                unit=unit,
                file=sys.stderr,
                ncols=None if sys.stderr.isatty() else 100,
            )

    def update(self, done: int, figures: Mapping[str, float], where: str = "") -> None:
        """Report the units done so far, the figures that are finite, and for a log the place."""
        shown = [
            f"{name} {value}" if isinstance(value, int) else f"{name} {value:.3g}"
            for name, value in figures.items()
            if math.isfinite(value)
        ]
        if self._bar is not None:
            self._bar.set_postfix_str(", ".join(shown), refresh=False)
            self._bar.update(done - self._done)
            self._done = done
            return
        now = time.monotonic()
        if self._total is not None and done < self._total:
            left = (now - self._began) / max(done - self._first, 1) * (self._total - done)
            shown.append(f"{tqdm.format_interval(left)} left")
        count = f"{done}" if self._total is None else f"{done}/{self._total}"
        self._unsaid = f"{self._unit} {count}: " + ", ".join(filter(None, [where, *shown]))
        if now - self._logged >= _LOG_SECONDS:
            self._logged = now
            self._catch_up()

    def say(self, message: str) -> None:
        """Print a line, without breaking the bar."""
        self._catch_up()
        if self._style != "off":
            with suppress(OSError):  # a lost terminal must not end the run
                tqdm.write(message, file=sys.stderr)
                sys.stderr.flush()

    def close(self) -> None:
        """Show the last window, and end the bar."""
        self._catch_up()
        if self._bar is not None:
            self._bar.close()

    def _catch_up(self) -> None:
        line = self._unsaid
        self._unsaid = ""
        if line:
            self.say(line)


def _on_terminal() -> bool:
    """Whether standard error ends on a terminal, directly or through the pipes of ``mpirun``."""
    if sys.stderr.isatty():
        return True
    with suppress(OSError, ValueError):
        process = Path("/proc", str(os.getppid()))
        if (process / "comm").read_text().startswith("hydra"):  # MPICH's go-between
            parent = (process / "stat").read_text().rpartition(")")[2].split()[1]
            process = Path("/proc", parent)
        if (process / "comm").read_text().startswith(_LAUNCHERS):
            return os.readlink(process / "fd/2").startswith(("/dev/pts/", "/dev/tty"))
    return False
