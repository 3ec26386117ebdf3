"""A second model, cheaper than the filter's, as a cheap level."""

import copy
from dataclasses import replace

from dolfinx_enkf.dynamics import Dynamics
from dolfinx_enkf.ensembles.ensemble import Level
from dolfinx_enkf.ensembles.setup import Setup
from dolfinx_enkf.ensembles.space import Nested, Space
from dolfinx_enkf.ensembles.state import State
from dolfinx_enkf.levels.basis.adaptive import default_surrogate
from dolfinx_enkf.levels.basis.training import Training
from dolfinx_enkf.levels.check import Checked
from dolfinx_enkf.levels.crossing import Down, Up, UpInSpace
from dolfinx_enkf.levels.forecast import LevelForecast
from dolfinx_enkf.levels.segment import Segment
from dolfinx_enkf.levels.snapshots import FullOrderRun
from dolfinx_enkf.levels.surrogate import FullOrder, Surrogate
from dolfinx_enkf.parallel import Array


class CheapModel(Surrogate):
    """A second model that advances the second level: one with longer steps, or simpler physics.

    If its states are not laid out as those of the filter's model, a subclass writes :meth:`space`.

    Args:
        model: The cheap model. It has the same fields and parameters as the filter's.
        below: The surrogate of ``model`` that serves any further levels. By default an
            :class:`AdaptiveBasis`.

    Attributes:
        name: What ``estimate.surrogate_steps`` calls its steps.

    Example:
        >>> hasty = da.CheapModel(da.Model(model.F, model.u, model.u_t, dt=4 * model.dt))
        >>> enkf = da.MultilevelEnKF(model, sensors, prior, members=(4, 40), surrogate=hasty)
        >>> *_, last = enkf.assimilate(observations)
        >>> last.surrogate_steps
        ('cheap model',)
    """

    name = "cheap model"

    def __init__(self, model: Dynamics, *, below: Surrogate | None = None) -> None:
        if not isinstance(model, Dynamics):
            raise ValueError(f"{type(self).__name__} takes the cheap model, got {model!r}")
        if below is not None and not isinstance(below, Surrogate):
            raise ValueError(f"below must be a surrogate, such as AdaptiveBasis(), got {below!r}")
        self.model = model
        self.below = below

    def space(self, model: Dynamics) -> Space:
        """Return the map from the cheap model's states to those of the filter's ``model``."""
        return _SameStates(model, self.model)

    def check(self, model: Dynamics, levels: int) -> None:
        own, other = (
            [(p.kind, p.is_parameter and p.name) for p in m.parts] for m in (self.model, model)
        )
        if own != other:
            raise ValueError(
                "the cheap model must have the model's fields and parameters, in the same order"
            )
        self.space(model)

    def first(self, members: Array, training: Training) -> None:
        return None

    def for_levels(self, model: Dynamics, levels: int) -> Surrogate:
        kind = type(self).__name__
        if levels == 1:
            raise ValueError(
                f"a {kind} serves the second level, and there is only one: use a multilevel or "
                "multifidelity filter, or give the EnKF the cheaper model"
            )
        if self.below is not None and levels == 2:
            raise ValueError(f"{kind} has a surrogate below it, so members needs a third size")
        self.check(model, levels - 1)
        if levels == 2:
            return self
        complete = copy.copy(self)
        below = self.below or default_surrogate(levels - 1)
        complete.below = below.for_levels(self.model, levels - 1)
        return complete

    @property
    def uses_a_basis(self) -> bool:
        return self._rest.uses_a_basis

    @property
    def cheap_models(self) -> list[Dynamics]:
        return [self.model, *self._rest.cheap_models]

    def level_spaces(self, setup: Setup, levels: int) -> list[Space | None]:
        space = self._space_for(setup)
        inner = self._rest.level_spaces(setup.for_model(self.model), levels - 1)
        return [None, *(space if one is None else Nested(space, one) for one in inner)]

    def with_first_basis(self, state: State, setup: Setup) -> State:
        return state

    def level_forecast(self, state: State, segment: Segment) -> LevelForecast:
        return _CheapForecast(state, segment, self._space_for(segment.setup), self.name, self._rest)

    @property
    def _rest(self) -> Surrogate:
        return self.below or FullOrder()

    def _space_for(self, setup: Setup) -> Space:
        return setup.once((type(self), self.model), lambda: self.space(setup.model))


class _SameStates(Space):
    """The space of a cheap model whose rows are those of the filter's model."""

    def __init__(self, model: Dynamics, cheap: Dynamics) -> None:
        super().__init__(model, cheap)
        same = model.size == cheap.size and (model.labels == cheap.labels).all()
        if model.comm.allreduce(not same):
            raise ValueError(
                "the cheap model's states are not laid out as the model's: build both on one "
                "function space, use a CoarseMesh, or write a method space(model)"
            )

    def lift(self, changes: Array) -> Array:
        return self.model.constrain_changes(changes)

    def restrict(self, changes: Array) -> Array:
        return self.cheap.constrain_changes(changes)

    def up(self, states: Array, time: float) -> Array:
        return states

    def down(self, states: Array, time: float) -> Array:
        return self.cheap.constrain(states, time)


class _CheapForecast(LevelForecast):
    """Advances the cheap levels as the levels of a filter whose model is the cheap one."""

    is_fixed = True

    def __init__(
        self, state: State, segment: Segment, space: Space, name: str, below: Surrogate
    ) -> None:
        super().__init__(state, segment)
        self._space = space
        self._below = below
        self._cheap = segment.cheaper(space, name)

    def advance(self, principal: FullOrderRun) -> list[Level]:
        segment, cheap = self.segment, self._cheap
        finest, *rest = self.state.levels
        assert finest.control is not None
        end = principal.ends[0]
        with segment.setup.watch("reduced steps"):
            segment.report.add_level(0, cheap.method)
            down = Down(self._space, cheap.setup, segment.times[0], self.state.weights)
            start = self._below.with_first_basis(
                down.state(replace(self.state, levels=rest)), cheap.setup
            )
            below = Checked(self._below.level_forecast(start, cheap))
            second = FullOrderRun(cheap, start.levels[0].principal)
            others = (one for one in (finest.control, self.copies) if one is not None)
            places = [second.take_along(segment.depth, down.ensemble(one)) for one in others]
            below.inflate(second)
            ended = below.deflate(below.advance(second))

            way = Up if segment.setup.lifted and not segment.free_run else UpInSpace
            up = way(self._space, segment.setup, segment.times[-1], ended.weights)
            control, *copies = (up.ensemble(second.ends[place]) for place in places)
            self.copies = copies[0] if copies else None
            self._ended = up.state(ended)
        return [Level(end, control), *self._ended.levels]

    def deflate(self, levels: list[Level]) -> State:
        return replace(self._ended, levels=levels)
