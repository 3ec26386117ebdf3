"""The tables of a run: a row per window, and a row per window and sensor."""

import csv
import io
import json
import math
import os
import re
from collections.abc import Iterable, Iterator, Mapping
from itertools import groupby
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from dolfinx_enkf.filters.estimate import Estimate
from dolfinx_enkf.parallel import Array
from dolfinx_enkf.storage.files import append, replacing

if TYPE_CHECKING:
    import pandas
    import xarray

HISTORY = "history.csv"
READINGS = "readings.csv"
SETTINGS = "settings.json"
_SEPARATORS = re.compile(r'[\x00-\x1f",;|%]')  # some spreadsheet would start a new cell there
_BY_SENSOR = ("observed", "predicted", "predicted_std", "innovation", "sensor_std", "outlier")


def history_row(
    estimate: Estimate, parameters: Mapping[str, tuple[Any, Any]], error: float, norm: float | None
) -> dict[str, Any]:
    """Return a window's row. With the truth's ``norm``, the L2 distances are relative to it."""
    scale = 1.0 if norm is None else norm or math.nan
    row = {
        "window": estimate.window,
        "time": estimate.time,
        "error": error / scale,
        "spread": estimate.spread / scale,
        "basis_size": estimate.basis_size,
        "seconds": estimate.seconds,
        "truth_norm": math.nan if norm is None else norm,
        "chi2": estimate.chi2,
        "log_likelihood": estimate.log_likelihood,
        "surrogate_error": estimate.surrogate_error / scale,
        "measured": int(np.isfinite(estimate.innovation).sum()),
        "rejected": int(estimate.rejected.sum()),
        "replaced": estimate.replaced,
        "diverged": int(estimate.diverged),
        "full_order_steps": estimate.full_order_steps,
    }
    for stage, seconds in estimate.stage_seconds.items():
        row["seconds_" + stage.lower().replace(" ", "_")] = seconds
    # A user's name never starts a cell, so no spreadsheet takes it for a formula.
    for name, (mean, std) in parameters.items():
        if isinstance(mean, float | np.ndarray):
            for index in np.ndindex(np.shape(mean)):
                label = _encoded(name) + "".join(f"[{i}]" for i in index)
                row[f"mean_{label}"] = float(np.asarray(mean)[index])
                row[f"std_{label}"] = float(np.asarray(std)[index])
    return row


def reading_rows(estimate: Estimate, sensor_std: Array) -> list[dict[str, Any]]:
    """Return how each sensor's reading compared with its forecast."""
    observed = estimate.predicted + estimate.innovation
    outlier = estimate.rejected.astype(int)
    forecast = estimate.predicted, estimate.predicted_std, estimate.innovation
    columns = np.broadcast_arrays(observed, *forecast, sensor_std, outlier)
    when = {"window": estimate.window, "time": estimate.time}
    return [
        {**when, "sensor": sensor, **dict(zip(_BY_SENSOR, values, strict=True))}
        for sensor, values in enumerate(zip(*(c.tolist() for c in columns), strict=True))
    ]


class WindowTable:
    """A CSV file whose rows start with a window's number and time, and only ever grow."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._columns: list[str] | None = None

    def add(self, rows: list[dict[str, Any]]) -> None:
        """Append rows, all or none."""
        if not rows:
            return
        if self._columns is None:
            self._columns = list(rows[0])
            self._replace([])
        if list(rows[0]) != self._columns:
            raise ValueError(f"{self.path} has other columns than this run writes")
        cells = (["" if value != value else value for value in row.values()] for row in rows)
        append(self.path, _as_csv(cells))

    def times(self) -> dict[int, float]:
        """Return the time of each window that has a row."""
        return {int(row[0]): float(row[1]) for row in self._rows()}

    def by_window(self, column: str) -> Iterator[tuple[int, float, Array]]:
        """Yield each window's number and time, with the values that its rows have in a column."""
        header = self._header() if self.path.exists() else []
        if column not in header:
            return
        place = header.index(column)
        for (window, time), rows in groupby(self._rows(), lambda row: row[:2]):
            yield int(window), float(time), np.array([float(row[place] or "nan") for row in rows])

    def keep_before(self, window: int) -> None:
        """Drop the rows of ``window`` and later ones."""
        if self.path.exists():
            self._columns = self._header() or None
            self._replace(row for row in self._rows() if int(row[0]) < window)

    def _header(self) -> list[str]:
        with self.path.open(encoding="utf-8-sig", newline="") as file:
            return next(csv.reader(file), [])

    def _rows(self) -> Iterator[list[str]]:
        if not self.path.exists():
            return
        with self.path.open(encoding="utf-8-sig", newline="") as file:
            rows = csv.reader(line for line in file if line.endswith(("\n", "\r")))
            width = len(next(rows, ()))
            yield from (row for row in rows if len(row) == width and row[0].isdecimal())

    def _replace(self, rows: Iterable[list[str]]) -> None:
        with replacing(self.path) as partial, partial.open("wb") as file:
            file.write(_as_csv([self._columns or []]))
            file.writelines(_as_csv([row]) for row in rows)


def read_history(out: str | os.PathLike[str]) -> "xarray.Dataset":
    """Return what :func:`record` wrote to a folder. The run may still be going on.

    The columns of ``history.csv`` have the dimension ``time``, and those of ``readings.csv``
    have ``time`` and ``sensor``. The attribute ``settings`` holds ``settings.json`` as text.

    The columns are named as the attributes of an :class:`Estimate`. ``measured`` and ``rejected``
    count readings, ``seconds`` leaves out the writing, and each unknown constant has ``mean_NAME``
    and ``std_NAME``. With a truth, ``error``, ``spread`` and ``surrogate_error`` are divided by
    ``truth_norm``.
    """
    folder = Path(out)
    if folder.is_file():
        raise ValueError(f"{folder} is a file: name the run's folder, such as {folder.parent}")
    history = _frame(folder / HISTORY).set_index("time").to_xarray()
    text = (folder / SETTINGS).read_text("utf-8") if (folder / SETTINGS).exists() else "{}"
    if (folder / READINGS).exists():
        readings = _frame(folder / READINGS).set_index(["time", "sensor"])
        history = history.merge(readings[list(_BY_SENSOR)].to_xarray(), join="left")
        names = json.loads(text).get("sensor_names")
        if names and len(names) == history.sizes["sensor"]:
            history = history.assign_coords(sensor=names)
    return history.set_coords("window").assign_attrs(settings=text)


def last_settings(folder: Path) -> dict[str, Any]:
    """Return a run's settings as they were at its last restart, or nothing if it has none."""
    file = folder / SETTINGS
    first = dict(json.loads(file.read_bytes())) if file.exists() else {}
    return first | dict((first.get("restarts") or [{}])[-1])


def is_positive(history: "xarray.Dataset", constant: str) -> bool:
    """Whether the columns ``mean_`` and ``std_`` of a constant are moments of a log-normal."""
    names = json.loads(history.attrs.get("settings", "{}")).get("positive_parameters", ())
    return any(re.fullmatch(re.escape(_encoded(name)) + r"(\[\d+\])*", constant) for name in names)


def _encoded(name: str) -> str:
    return _SEPARATORS.sub(lambda found: f"%{ord(found[0]):02X}", name)


def _frame(path: Path) -> "pandas.DataFrame":
    import pandas  # slow to import, and a run only writes

    content = path.read_bytes()
    whole_lines = io.BytesIO(content[: content.rfind(b"\n") + 1])
    exact_by_default = tuple(map(int, pandas.__version__.split(".")[:2])) >= (3, 1)
    return pandas.read_csv(
        whole_lines, **{} if exact_by_default else {"float_precision": "round_trip"}
    )


def _as_csv(rows: Iterable[Iterable[Any]]) -> bytes:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue().encode()
