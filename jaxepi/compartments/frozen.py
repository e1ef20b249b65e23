"""A model's rates at given moments, outside any solve."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.compartments.dynamics import Dynamics
from jaxepi.compartments.groups import Ageing
from jaxepi.compartments.model import Flow, Model, evaluated, unchecked_copy
from jaxepi.compartments.quantities import evaluate
from jaxepi.compartments.schedule import plan
from jaxepi.compartments.solution import as_floats


def at_each_moment(
    function: Callable[[Dynamics, Array, Array, Array], Any], model: Model, times: Array, states: Array
) -> Any:
    """`function(dynamics, time, people, event)` at each time, with people by compartment and group.

    The dynamics have age bands in place of cohorts, which matter only over years.
    """
    model = unchecked_copy(evaluated(as_floats(model)), ageing=model.ageing and Ageing(None))
    schedule, events, _, last = plan(model, times[0], times[-1])
    dynamics = Dynamics(model, schedule, ())

    def at(moment: tuple[Array, Array]) -> Any:
        return function(dynamics, *moment, jnp.minimum(jnp.sum(events <= moment[0]), last))

    return lax.map(at, (times, states))


@jax.jit
def lowest_rates(model: Model, times: Array, states: Array) -> Array:
    """By time and flow, the lowest rate of any group; NaN where one is not finite."""

    def lowest(dynamics: Dynamics, time: Array, people: Array, event: Array) -> Array:
        scope = dynamics.scope(time, list(people), event)
        rates = [jnp.asarray(evaluate(flow.rate, scope), float) for flow in dynamics.model.flows]
        return jnp.array([jnp.where(jnp.isfinite(rate).all(), rate.min(), jnp.nan) for rate in rates])

    return at_each_moment(lowest, model, times, states)


def infectious_compartments(model: Model) -> list[str]:
    """The infected compartments that the rate of infection depends on; all of them if that is unknown.

    Those that only lower it do not count, such as the exposed in "beta * I / (S + E + I + R)".
    """
    names = driving(model, model.infections)
    if len(names) < 2:
        return names or list(model.infected)
    people = np.stack([model.value(name) for name in model.compartments])
    infected = np.isin(model.compartments, model.infected)[:, None]
    doubled = np.array([[each == name for each in model.compartments] for name in [None, *names]])[..., None]
    states = np.where(infected, 1e-6 * people.sum(axis=0) * (1 + doubled), people)
    rates = np.asarray(lowest_rates(model, np.zeros(len(states)), states))
    changes = (rates[1:] - rates[0])[:, [any(flow is each for each in model.infections) for flow in model.flows]]
    return [name for name, change in zip(names, changes, strict=True) if not change.min() < 0 >= change.max()]


def driving(model: Model, flows: Sequence[Flow]) -> list[str]:
    """The infected compartments that the rates of these flows depend on."""
    used: set[str] = set()

    def read(dynamics: Dynamics, time: Array, people: Array, event: Array) -> None:
        evaluate([flow.rate for flow in dynamics.model.flows], dynamics.scope(time, list(people), event, used))

    shape = 1, len(model.compartments), len(model.groups)
    chosen = unchecked_copy(model, flows=tuple(flows))
    jax.eval_shape(lambda model: at_each_moment(read, model, jnp.zeros(1), jnp.zeros(shape)), chosen)
    return [name for name in model.infected if name in used]
