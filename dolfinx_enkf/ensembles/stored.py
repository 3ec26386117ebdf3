"""Levels in a file."""

from collections.abc import Sequence

from dolfinx_enkf.ensembles.ensemble import Ensemble, Level, Levels
from dolfinx_enkf.ensembles.space import InSpace, Space
from dolfinx_enkf.parallel import Groups
from dolfinx_enkf.storage.rows import Store

type Spaces = Sequence[Space | None]


def put_levels(
    store: Store, name: str, levels: Levels, spaces: Spaces = (), *, rows: bool = True
) -> None:
    """Store levels of states, or with ``rows=False`` of values that every rank holds whole.

    Members that are in one of the levels' ``spaces`` are stored in it.
    """
    for number, level in enumerate(levels):
        _put_ensemble(store, f"{name}/{number}/principal", level.principal, spaces, rows)
        if level.control is not None:
            _put_ensemble(store, f"{name}/{number}/control", level.control, spaces, rows)


def get_levels(
    store: Store,
    name: str,
    sizes: Sequence[int],
    groups: Groups,
    spaces: Spaces = (),
    *,
    rows: bool = True,
) -> list[Level]:
    """Undo :func:`put_levels`."""
    levels = []
    for number, size in enumerate(sizes):
        names = filter(
            store.holds, (f"{name}/{number}/{role}" for role in ("principal", "control"))
        )
        levels.append(Level(*(_ensemble(store, one, size, groups, spaces, rows) for one in names)))
    return levels


def _put_ensemble(store: Store, name: str, ensemble: Ensemble, spaces: Spaces, rows: bool) -> None:
    for number, space in enumerate(spaces):
        if space is not None and space == ensemble.space_key:
            part = store.new_part(f"{name}/space", space.cheap)
            part.put_array("level", number)
            part.put_block("coordinates", ensemble.values, members=True)
            store.put_block(f"{name}/offset", ensemble.origin)
            return
    ensemble = ensemble.explicit()
    if ensemble.frame is None:
        store.put_block(f"{name}/states", ensemble.values, members=True, rows=rows)
    else:
        store.put_block(f"{name}/coordinates", ensemble.values, members=True, rows=False)
        store.put_block(f"{name}/frame", ensemble.frame)
        store.put_block(f"{name}/offset", ensemble.origin)


def _ensemble(
    store: Store, name: str, size: int, groups: Groups, spaces: Spaces, rows: bool
) -> Ensemble:
    if store.holds(f"{name}/states"):
        return Ensemble(groups, size, store.block(f"{name}/states", members=True, rows=rows))
    offset = store.block(f"{name}/offset")
    if not store.holds(f"{name}/space"):
        values = store.block(f"{name}/coordinates", members=True, rows=False)
        return Ensemble(groups, size, values, store.block(f"{name}/frame"), offset)
    space = spaces[int(store.array(f"{name}/space/level"))]
    assert space is not None
    values = store.part(f"{name}/space", space.cheap).block("coordinates", members=True)
    return InSpace(groups, size, values, space, offset)
