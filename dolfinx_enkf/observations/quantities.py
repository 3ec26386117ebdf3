"""Sensors for any quantity whose statistics a user asks for."""

from typing import Any

import numpy as np
import ufl
from ufl.core.expr import Expr

from dolfinx_enkf.dynamics import Dynamics
from dolfinx_enkf.observations.fields import on_mesh_of
from dolfinx_enkf.observations.forms import FormSensors
from dolfinx_enkf.observations.sensors import FunctionSensors, Sensors


def as_sensors(model: Dynamics, quantity: Any, example: Any) -> Sensors:
    """Return what reads ``quantity``: sensors, forms, or a function of states like ``example``."""
    if isinstance(quantity, Sensors):
        return quantity
    if isinstance(quantity, ufl.Form | list | tuple):
        on_mesh_of(model, "UFL quantities")
        return FormSensors(model, quantity, std=1.0)
    if not callable(quantity) or isinstance(quantity, Expr):
        raise ValueError("a quantity must be sensors, a UFL integral, or a function of the state")
    return FunctionSensors(model, quantity, np.size(quantity(example)), std=1.0)
