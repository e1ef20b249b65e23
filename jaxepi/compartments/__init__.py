"""Compartmental models: define one, solve it, differentiate it. Times are in days, and ages in years."""

from jaxepi.compartments.batches import sensitivities, solve_batch
from jaxepi.compartments.contacts import age_groups
from jaxepi.compartments.groups import Ageing, Groups
from jaxepi.compartments.interventions import Campaign, ContactChange, Input, Pulse, Routine, Seasonality
from jaxepi.compartments.long_run import equilibrium, growth_exponent
from jaxepi.compartments.model import Births, Flow, Model
from jaxepi.compartments.problem import Solver
from jaxepi.compartments.reproduction import basic_reproduction_number, reproduction_number
from jaxepi.compartments.solution import Solution, solve

__all__ = [
    "Ageing",
    "Births",
    "Campaign",
    "ContactChange",
    "Flow",
    "Groups",
    "Input",
    "Model",
    "Pulse",
    "Routine",
    "Seasonality",
    "Solution",
    "Solver",
    "age_groups",
    "basic_reproduction_number",
    "equilibrium",
    "growth_exponent",
    "reproduction_number",
    "sensitivities",
    "solve",
    "solve_batch",
]
