"""Random streams that belong to members, not to ranks."""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dolfinx_enkf.parallel.groups import Array


@dataclass(frozen=True)
class Streams:
    """One counter-based stream per seed, window, purpose and member.

    Nothing is carried from one draw to the next, so neither the number of ranks nor a restart
    changes what a member draws.
    """

    seed: int
    window: int = 0

    def generators(self, purpose: str, members: Sequence[int]) -> list[np.random.Generator]:
        """Return a generator for each member."""
        sequence = np.random.SeedSequence(self.seed)
        return [
            np.random.Generator(np.random.Philox(sequence, counter=self._counter(purpose, member)))
            for member in members
        ]

    def normal(self, purpose: str, members: Sequence[int], rows: int) -> Array:
        """Return standard normal numbers, a column per member."""
        (generator,) = self.generators(purpose, [0])
        # Moving one generator is several times cheaper than making one for each member.
        state = generator.bit_generator.state
        values = np.empty((len(members), rows))
        for column, member in zip(values, members, strict=True):
            state["state"]["counter"][1] = member
            generator.bit_generator.state = state
            generator.standard_normal(out=column)
        return values.T

    def _counter(self, purpose: str, member: int) -> list[int]:
        return [0, member, self.window, zlib.crc32(purpose.encode())]
