"""Random variables and fields, as functions of independent standard normal coordinates."""

from app.inputs.field import RandomField
from app.inputs.marginal import Marginal
from app.inputs.random_inputs import InputMap, RandomInputs

__all__ = ["InputMap", "Marginal", "RandomField", "RandomInputs"]
