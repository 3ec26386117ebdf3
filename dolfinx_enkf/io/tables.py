"""From tables of cells to a record of readings."""

import datetime
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from itertools import groupby

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dolfinx_enkf.io.readers.columns import (
    check_last_part,
    check_parts,
    check_unnamed,
    find_time,
    named_time,
)
from dolfinx_enkf.io.readers.layout import is_datum
from dolfinx_enkf.io.readers.quantities import decimal_mark, is_blank, read_numbers, to_number
from dolfinx_enkf.io.readers.readings import (
    copies_of_time,
    is_reading,
    refuse_stations,
    sensor_codes,
)
from dolfinx_enkf.io.readers.table import (
    Column,
    Table,
    TimeError,
    check_cells,
    match,
    search,
    stacked,
)
from dolfinx_enkf.io.readers.times import Clock, Origin, Times
from dolfinx_enkf.io.readers.timezones import zone_columns, zone_note
from dolfinx_enkf.io.series import Observations, joined, merged
from dolfinx_enkf.names import fold, label, listing


def _blanks(cells: pd.Series) -> NDArray[np.bool_]:
    """Which cells of a column are blank."""
    if cells.dtype.kind in "fiumM":
        return cells.isna().to_numpy()
    return np.array([is_blank(cell) for cell in cells.tolist()], bool)


def _with_even_times(table: Table) -> Table:
    """Fill a blank first column from a first time and a step in the metadata."""
    start, step = table.stated("[xt]0") or ["0"], table.stated("delta_?[xt]|dt")
    numbers = [to_number(one.replace(",", "."), ".") for one in (*set(start), *set(step))]
    if not (step and len(numbers) == 2 and None not in numbers and _blanks(table.cells[0]).all()):
        return table
    cells = table.cells.copy()
    cells[0] = np.polyval(np.array(numbers[::-1], float), np.arange(len(cells)))
    return replace(table, cells=cells)


def _without_remarks(table: Table, times: Sequence[int], readings: Sequence[int]) -> Table:
    """Drop the rows that have neither a time nor a reading, such as a closing remark."""
    empty = np.ones(len(table.cells), bool)
    for column in readings:
        if empty.any():
            empty[empty] = _blanks(table.cells[column][empty])
    if table.cells[times[0]].dtype.kind not in "fiumM":
        empty[empty] = [not is_datum(cell) for cell in table.cells[times[0]][empty]]
    else:
        empty &= _blanks(table.cells[times[0]])
    table = table.select(~empty)
    table.notes.extend(
        [f"dropped: {empty.sum()} row(s) with no time and no reading"] * int(empty.any())
    )
    for column in times:
        if (blank := _blanks(table.cells[column])).any():
            raise table.error(int(blank.argmax()), column, "is blank, but a reading needs a time.")
    if table.cells.empty:
        raise ValueError(f"{table.source} has no readings.")
    return table


def _widened(table: Table, names: tuple[str, ...]) -> Table:
    """Add blank columns for the sensors that other files have at the end of the same header."""
    if table.names == names or table.names != names[: len(table.names)] or not any(names):
        return table
    return replace(
        table, names=names, cells=table.cells.reindex(columns=range(len(names)), fill_value="")
    )


def _layout(loaded: tuple[Table, bool]) -> tuple:
    """What must be the same in two files for their rows to form one table."""
    table, spread = loaded
    cells = table.cells.to_numpy().ravel() if table.delimiter else ()
    commas = any(isinstance(cell, str) and "," in cell for cell in cells)
    return spread, table.names, table.units, table.numeric, zone_note(table), commas


@dataclass(frozen=True)
class Reader:
    """Reads tables as one record. :func:`read_observations` describes the attributes."""

    time: Sequence[Column]
    columns: Sequence[Column]
    sensor: Sequence[Column]
    value: Sequence[Column]
    missing: Sequence[float | str]
    unit: str | None
    origin: Origin | None
    timezone: str | datetime.tzinfo | None
    dayfirst: bool | None
    time_format: str | None
    duplicates: str
    decimal: str | None

    def read(self, loaded: Sequence[tuple[Table, bool]]) -> Observations:
        """Read tables, each with whether it was laid out by ``sensor`` and ``value`` already.

        Files of one layout are one table, so that all their rows settle what is open.
        """
        loaded = [(_with_even_times(table), spread) for table, spread in loaded]
        if len(loaded) == 1:
            return self._record(*loaded[0])
        self._check_files([table for table, _ in loaded])
        widest = max((table.names for table, _ in loaded), key=len)
        loaded = [(_widened(table, widest), spread) for table, spread in loaded]
        parts = []
        for (spread, *_), group in groupby(loaded, _layout):
            parts += self._parts([table for table, _ in group], spread)
        # A column that is a sensor in one file is one in all, and its bad cells are errors.
        known = {fold(name) for *_, record in parts for name in record.names}
        records = [
            self._record(table, spread, known)
            if not self.columns and known & {*map(fold, table.names)} - {*map(fold, record.names)}
            else record
            for table, spread, record in parts
        ]
        whole = records[0] if len(records) == 1 else joined(records, self.duplicates)
        whole = replace(whole, notes=(*whole.notes, f"joined: {len(loaded)} files"))
        if not (self.columns and all(isinstance(name, str) for name in self.columns)):
            return whole
        order = match(self.columns, whole.names, "the record", "sensor")
        names = tuple(whole.names[k] for k in order)
        return replace(whole, names=names, values=whole.values.take(order, axis=1))

    def _check_files(self, tables: Sequence[Table]) -> None:
        """Refuse stored times that count from different dates, and a column that no file has."""
        counts = {" ".join(table.stated("counted in")) for table in tables} - {""}
        if self.time_format == "number" and len(counts) > 1:
            raise ValueError(
                f"the files count their times differently, as {listing(sorted(counts))}. "
                "Join them with xarray, and pass the result."
            )
        every = list(dict.fromkeys(name for table in tables for name in table.names))
        for name, found in zip(self.columns, search(self.columns, every), strict=True):
            if isinstance(name, str) and not (found or self.sensor):
                match([name], every, "the record", "column")

    def _parts(self, tables: list[Table], spread: bool) -> list[tuple[Table, bool, Observations]]:
        """Read files of one layout together, or each alone if their times need that."""
        table = stacked(tables)
        try:
            return [(table, spread, self._record(table, spread, ()))]
        except TimeError as error:
            try:
                return [(one, spread, self._record(one, spread, ())) for one in tables]
            except TimeError:
                raise error from None

    def _record(
        self, table: Table, spread: bool, known: Collection[str] | None = None
    ) -> Observations:
        """Read one table. If it is one of several, ``known`` has sensors that the others have."""
        table = stacked([table])
        named, readings = ([], []) if spread else map(table.find, (self.sensor, self.value))
        if readings and not named:
            raise ValueError(
                "value= needs sensor=, the column of names. To pick sensors use columns=."
            )
        if not named:
            chosen, readings = self._picked(table, table.names, "column", known)
        parts = self._time_parts(table, {*named, *readings}, spread)
        clock = list(parts.values())
        taken = {*clock, *named, *readings, *zone_columns(table, clock)}
        others = [c for c in range(len(table.names)) if c not in taken]
        guessed = not readings and bool(named or not self.columns)
        if guessed:
            words = {label(item).casefold() for item in self.missing}
            sure = {c for c in others if spread or fold(table.labels[c]) in (known or ())}
            readings = [c for c in others if c in sure or is_reading(table, c, clock[0], words)]
        if not (named or spread):
            refuse_stations(table, {*clock} if guessed else taken)

        table = _without_remarks(table, clock, readings)
        sensors, names = (
            sensor_codes(table, named[0])
            if named
            else (np.zeros(len(table.cells), int), table.labels)
        )
        if not (self.time or spread):
            check_unnamed(table, clock, others, sensors)
            check_parts(table, clock, others, sensors, chosen=not guessed)
            if not named:
                check_last_part(table, clock)
        decimal = decimal_mark(table, clock + readings, self.decimal)
        read = self._times(table, parts, sensors, decimal)
        times, origin, unit, _ = read
        if guessed:
            copies = copies_of_time(table, [c for c in readings if c not in sure], read)
            readings = [c for c in readings if c not in copies]
            if left := [table.labels[c] for c in sorted({*others} - {*readings})]:
                table.notes.append(f"dropped: the columns {listing(left)}, which hold no readings")
            if not readings or (named and len(readings) > 1):
                raise ValueError(
                    f"{table.source}: name the readings with {'value=' if named else 'columns='}. "
                    f"It has: {listing(table.labels)}."
                )

        picked = readings
        if named:
            chosen, picked = self._picked(table, names, "sensor", known)
            picked = picked if self.columns else list(range(len(names)))
            keep = np.isin(sensors, picked)
            table, times, sensors = table.select(keep), times[keep], sensors[keep]
            check_cells(table.source, len(np.unique(times)) * len(picked))
        rows = self._merged(table, readings, decimal, times, sensors)
        rows = rows[0].unstack().reindex(columns=picked) if named else rows.droplevel(1)
        if not named and len(rows) < len(times):
            table.notes.append(f"merged: {len(times) - len(rows)} row(s) that repeat a time")
        if self.missing:
            table.notes.append(f"taken as missing: blanks, {listing(self.missing)}")
        labels = tuple(
            label(asked) if isinstance(asked, str) else names[k]
            for asked, k in zip(chosen or picked, picked, strict=True)
        )
        values = np.array(rows, float, order="C")
        notes = (f"source: {table.source}", *table.notes)
        return Observations(labels, np.array(rows.index, float), values, origin, unit, notes)

    def _time_parts(self, table: Table, taken: Collection[int], spread: bool) -> dict[str, int]:
        """The columns of the time, by the parts that they hold."""
        if not (given := table.find(self.time)):
            return {"date": 0} if spread else find_time(table, taken)
        if len(parts := named_time(table, given)) < len(given):
            raise ValueError("time= names too many columns.")
        return parts

    def _times(self, table: Table, parts: dict[str, int], sensors: NDArray, decimal: str) -> Times:
        """The time of each row. How the first was read goes into the table's notes."""
        how = decimal, self.unit, self.origin, self.timezone, self.dayfirst, self.time_format
        times, origin, unit, _ = read = Clock(table, parts, sensors, *how).read()
        where = listing([table.labels[c] for c in parts.values()])
        fixed = len(times) > 2 and np.ptp(times) == 0 and origin is None
        if fixed and not (self.time or self.sensor):
            raise ValueError(
                f"{table.source}: {where} never changes. Name the time column with time=."
            )
        shown = " ".join(label(table.cells.iat[0, c]) for c in parts.values())
        first = Observations((), times[:1], np.zeros((1, 0)), origin, unit).moment(times[0])
        table.notes.append(f"time: {where}, where {shown!r} was read as {first}")
        return read

    def _picked(
        self, table: Table, names: Sequence[str], kind: str, known: Collection[str] | None
    ) -> tuple[list[Column], list[int]]:
        """The sensors that were asked for, and their places. One of several files may lack some."""
        chosen = list(self.columns)
        if known is not None and any(names) and all(isinstance(name, str) for name in chosen):
            chosen = [name for name, at in zip(chosen, search(chosen, names), strict=True) if at]
        return chosen, match(chosen, names, table.source, kind)

    def _merged(
        self, table: Table, readings: list[int], decimal: str, times: NDArray, sensors: NDArray
    ) -> pd.DataFrame:
        """The readings as numbers, with one row for each time and sensor."""
        advice = "If it means not measured, add it to missing=."
        if not (self.sensor or self.columns):
            advice += " Pick the sensors with columns=, or for a row per reading pass sensor=."
        values = read_numbers(table, readings, decimal, self.missing, advice)

        def clash(row: int, k: int, earlier: int) -> ValueError:
            return table.error(
                row,
                readings[k],
                f"is one of two different values for one time; the other is in "
                f"{table.line(earlier)}. If the time has more columns, name them all with "
                "time=[...]. If the clocks went back, pass timezone=. "
                + "If each row is one sensor's reading, pass sensor=. " * (not self.sensor)
                + "If it was measured twice, pass duplicates='mean', 'first' or 'last'.",
            )

        index = table.cells.index
        files = index.codes[0] if index.nlevels > 1 else np.zeros(len(index), int)
        return merged(times, files, sensors, values, self.duplicates, clash)
