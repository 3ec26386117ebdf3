"""Levels in a file."""

from collections.abc import Sequence

from dolfinx_enkf.filters.ensemble import Ensemble, Level, Levels
from dolfinx_enkf.parallel import Groups
from dolfinx_enkf.storage.rows import Store


def put_levels(store: Store, name: str, levels: Levels, *, rows: bool = True) -> None:
    """Store levels of states, or with ``rows=False`` of values that every rank holds whole."""
    for number, level in enumerate(levels):
        _put_ensemble(store, f"{name}/{number}/principal", level.principal, rows)
        if level.control is not None:
            _put_ensemble(store, f"{name}/{number}/control", level.control, rows)


def get_levels(
    store: Store, name: str, sizes: Sequence[int], groups: Groups, *, rows: bool = True
) -> list[Level]:
    """Undo :func:`put_levels`."""
    levels = []
    for number, size in enumerate(sizes):
        names = (f"{name}/{number}/{role}" for role in ("principal", "control"))
        found = (_ensemble(store, one, size, groups, rows) for one in names if store.holds(one))
        levels.append(Level(*found))
    return levels


def _put_ensemble(store: Store, name: str, ensemble: Ensemble, rows: bool) -> None:
    if ensemble.frame is None or ensemble.offset is None:
        store.put_block(f"{name}/states", ensemble.values, members=True, rows=rows)
    else:
        store.put_block(f"{name}/coordinates", ensemble.values, members=True, rows=False)
        store.put_block(f"{name}/frame", ensemble.frame)
        store.put_block(f"{name}/offset", ensemble.offset)


def _ensemble(store: Store, name: str, size: int, groups: Groups, rows: bool) -> Ensemble:
    if store.holds(f"{name}/states"):
        return Ensemble(groups, size, store.block(f"{name}/states", members=True, rows=rows))
    values = store.block(f"{name}/coordinates", members=True, rows=False)
    frame = store.block(f"{name}/frame")
    offset = store.block(f"{name}/offset")
    return Ensemble(groups, size, values, frame, offset)
