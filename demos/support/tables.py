"""The runs that the manual rests on, as small tables in the repository."""

from pathlib import Path

import numpy as np
import pandas as pd

from dolfinx_enkf.storage.files import replacing
from support.figures import PER_WINDOW, RUN

FOLDER = Path(__file__).parents[1] / "tables"
KEPT = np.r_[0:3, 5, 10:50:10, 50:300:25, 300:1_000_000:50]  # windows, beside each run's last


def read(name: str) -> pd.DataFrame:
    """Return a stored history. Its costs are means over the windows since the row before."""
    if not (path := FOLDER / f"{name}.csv").exists():
        others = ", ".join(sorted(path.stem for path in FOLDER.glob("*.csv")))
        raise ValueError(f"there is no stored {name}, only {others}")
    return pd.read_csv(path, dtype={"label": str, "members": str})


def store(name: str, history: pd.DataFrame) -> None:
    """Add runs to a stored history, in place of any of the same line and seed."""
    table = thinned(history)
    if (path := FOLDER / f"{name}.csv").exists():
        old = read(name)
        kept = ~old.set_index(RUN).index.isin(table.set_index(RUN).index)
        table = pd.concat([old[kept], table])
    FOLDER.mkdir(exist_ok=True)
    with replacing(path) as partial:
        table.to_csv(partial, index=False, float_format="%.4g")


def thinned(history: pd.DataFrame) -> pd.DataFrame:
    """Keep a few windows of each run, with the mean costs of those that they stand for."""
    stretch = np.searchsorted(KEPT, history.window)
    rules = {name: "mean" if name in PER_WINDOW else "last" for name in history.drop(columns=RUN)}
    rows = history.assign(stretch=stretch).groupby([*RUN, "stretch"], sort=False).agg(rules)
    return rows.reset_index().drop(columns=["stretch", "time"])
