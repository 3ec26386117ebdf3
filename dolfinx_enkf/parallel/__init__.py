"""Communicators, blocks of members and random streams.

A *block* is an array with a row per unknown and a column per member. A *group* is the set of
ranks that share one mesh; the groups share out the members.
"""

from dolfinx_enkf.parallel.failure import abort_on_uncaught_error, together, warn
from dolfinx_enkf.parallel.groups import (
    Array,
    Groups,
    Indices,
    on_first,
    shares,
    split,
    total,
    unlimited,
)
from dolfinx_enkf.parallel.halo import Halo, local_numbering
from dolfinx_enkf.parallel.interrupts import uninterrupted
from dolfinx_enkf.parallel.streams import Streams

__all__ = [
    "Array",
    "Groups",
    "Halo",
    "Indices",
    "Streams",
    "abort_on_uncaught_error",
    "local_numbering",
    "on_first",
    "shares",
    "split",
    "together",
    "total",
    "uninterrupted",
    "unlimited",
    "warn",
]
