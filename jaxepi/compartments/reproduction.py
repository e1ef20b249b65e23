"""Reproduction numbers, by the next-generation matrix."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.compartments.dynamics import Dynamics
from jaxepi.compartments.expressions import HELD, divide
from jaxepi.compartments.frozen import at_each_moment, driving
from jaxepi.compartments.interventions import names
from jaxepi.compartments.model import Flow, Model, fixed_scope, unchecked_copy
from jaxepi.compartments.quantities import Formula, afresh, known
from jaxepi.compartments.solution import Solution, as_floats
from jaxepi.core.errors import InputError
from jaxepi.core.run import warn

_MOST_SQUARINGS = 60


def basic_reproduction_number(model: Model) -> Array:
    """R₀: the infections that a typical case causes when everyone is susceptible and nothing intervenes.

    It is traceable, and has a first derivative in every parameter.
    """
    warn_of_unstated_susceptibles(model)
    return _basic_reproduction_number(afresh(model))


@jax.jit
def _basic_reproduction_number(model: Model) -> Array:
    model = unchecked_copy(as_floats(model), interventions=())
    start = jnp.zeros(1)
    return _reproduction_numbers(model, start, naive_population(model)[None])[0]


def reproduction_number(model: Model, solution: Solution) -> Array:
    """R(t) at each time of a solution: R₀ with the susceptibles, contacts and season frozen as they then are."""
    if solution.states.shape[1:] != (len(model.compartments), len(model.groups)):
        raise InputError("R(t) needs one solution of this model, saved by group. For a batch, use jax.vmap.")
    return _reproduction_numbers(*afresh((model, solution.times, solution.states)))


def warn_of_unstated_susceptibles(model: Model) -> None:
    """Risk groups and the partly immune look alike in the equations, but only the first count in R₀."""

    def filled(name: str | None) -> bool:
        people = model.initial.get(str(name), 0)
        return isinstance(people, Formula) or known(people) is None or bool(np.any(known(people)))

    for connected in () if model.susceptible else _connected(model):
        first, *others = names([str(flow.source) for flow in model.infections if flow.source in connected] or [""])
        if others := list(filter(filled, others)):
            warn(
                f"R0 and growth exponents start from everyone in {first}, though infection also draws on "
                f"{', '.join(others)}. That is wrong if these are groups that differ in risk, and not in immunity: "
                f"then set susceptible = {[first, *others]}. Otherwise confirm it with susceptible = {[first]}."
            )


def warn_of_other_species(model: Model, totals: str, remedy: str) -> None:
    """Vectors and reservoirs look like people in the equations, but do not infect their own kind."""
    infected = [each for each in _connected(model) if not set(each).isdisjoint(model.infected)]
    if model.field is not None or len(infected) < 2:  # A field may join what the flows leave apart.
        return
    if any(
        set(each).isdisjoint(driving(model, [flow for flow in model.infections if flow.source in each]))
        for each in infected
    ):
        warn(
            f"The model has separate populations ({'; '.join(map(', '.join, infected))}), which are added up in "
            f"{totals}. If one is of vectors or a reservoir, and not of people, {remedy}."
        )


def require_infections(model: Model) -> None:
    """Refuse a list of infected compartments that does not begin where infection does."""
    if not model.infections:
        raise InputError(
            "A reproduction number needs the infected compartments, and a flow into one of them from a "
            "compartment that is not infected. List them, as in infected = ['E', 'I']."
        )
    if driving(model, model.infections):
        return
    for flow in model.flows:
        outside = {flow.source, flow.target}.isdisjoint([None, *model.infected])
        if outside and driving(model, [flow]):
            raise InputError(
                f"The flow '{flow.name}' depends on the infected, but leads to {flow.target}, which 'infected' does "
                "not list. List every stage from infection onwards, as in infected = ['E', 'I']."
            )


def naive_population(model: Model) -> Array:
    """The initial population by compartment and group, with everyone put back among the susceptible."""
    scope = fixed_scope(model)
    people = {name: jnp.asarray(scope[name], float) for name in model.compartments}
    # Newborns who are protected at first would be so without any infection too.
    sources = {flow.source for flow in model.infections}
    protected = {model.births.target} - sources - set(model.infected) if model.births else set()
    for connected in _connected(model):
        species = [name for name in connected if name not in protected]
        homes = [name for name in model.susceptible if name in species]
        homes = homes or [flow.source for flow in model.infections if flow.source in species][:1]
        everyone, at_home = (sum((people[name] for name in names), 0.0) for names in (species, homes))
        for name in species:
            if name in homes:
                people[name] = everyone * jnp.where(at_home > 0, divide(people[name], at_home), 1 / len(homes))
            elif homes or name in model.infected:
                people[name] = jnp.zeros_like(people[name])
    return jnp.stack(list(people.values()))


def _connected(model: Model) -> list[list[str]]:
    """The sets of compartments that people can move within, such as hosts and vectors."""
    links = [(flow.source, flow.target) for flow in model.flows if flow.source and flow.target]
    sets = [{name} for name in model.compartments]
    for link in links:
        joined = set().union(*(each for each in sets if each & set(link)))
        sets = [each for each in sets if not each & joined] + [joined]
    # A compartment that no flow touches, such as the vaccinated, belongs with the first that is infected.
    idle = set().union(*(each for each in sets if len(each) == 1 and not each & set(model.infected)))
    first = model.infections[0].source if model.infections else None
    sets = [each | idle if first in each else each - idle for each in sets]
    return [[name for name in model.compartments if name in each] for each in sets if each]


@jax.jit
def _reproduction_numbers(model: Model, times: Array, states: Array) -> Array:
    require_infections(model)
    infected = np.flatnonzero([name in model.infected for name in model.compartments])

    def at(dynamics: Dynamics, time: Array, people: Array, event: Array) -> Array:
        def jacobian(flows: tuple[Flow, ...]) -> Array:
            chosen = Dynamics(unchecked_copy(dynamics.model, flows=flows), dynamics.schedule, ())

            def change(cases: Array) -> Array:
                parts = list(people.at[infected].set(cases.reshape(len(infected), -1)))
                # One more case does not dilute the others, whether a rate divides by N or by a sum of its own.
                held = {"N": people.sum(0), HELD: chosen.scope(time, list(people), event)}
                slopes = chosen.derivative(time, parts, event, chosen.scope(time, parts, event, None, **held))
                return jnp.concatenate([slopes[row] for row in infected])

            return jax.jacfwd(change)(people[infected].ravel())

        flows, infections = tuple(dynamics.model.flows), dynamics.model.infections
        transitions = jacobian(tuple(flow for flow in flows if not any(flow is each for each in infections)))
        return spectral_radius(_solved(-transitions, jacobian(flows) - transitions))

    return at_each_moment(at, model, times, states)


def _solved(exits: Array, infections: Array) -> Array:
    """V⁻¹F by elimination, which needs no pivots because the diagonal of V dominates.

    LAPACK's threads wait for one another at every call, which on a busy machine made this 100 times slower.
    """
    size = len(exits)

    def eliminate(index: Array, rows: Array) -> Array:
        pivot = rows[index] / rows[index, index]
        return (rows - jnp.outer(rows[:, index], pivot)).at[index].set(pivot)

    return lax.fori_loop(0, size, eliminate, jnp.hstack([exits, infections]))[:, size:]


def spectral_radius(matrix: Any) -> Array:
    """The largest eigenvalue of a matrix without negative entries, with its first derivative.

    High powers of the matrix project on that eigenvalue's vectors. Unlike `eigvals`, this is differentiable
    where other eigenvalues repeat, as the many zeros of a next-generation matrix do.
    """
    if len(matrix) == 1:
        return matrix[0, 0]

    def normalised(power: Array) -> Array:
        return divide(power, jnp.abs(power).sum())

    def unsettled(carry: tuple[Array, Array, int]) -> Array:
        power, before, count = carry
        return (jnp.abs(power - before).sum() > 1000 * jnp.finfo(power.dtype).eps) & (count < _MOST_SQUARINGS)

    # The shift parts the eigenvalue from its negative, which transmission by a vector also has.
    shifted = normalised(lax.stop_gradient(matrix)) + jnp.eye(len(matrix)) / len(matrix) ** 2
    projection, _, _ = lax.while_loop(
        unsettled,
        lambda carry: (normalised(carry[0] @ carry[0]), carry[0], carry[2] + 1),
        (shifted, 0 * shifted, 0),
    )
    return divide(jnp.sum(matrix * projection.T), jnp.trace(projection))
