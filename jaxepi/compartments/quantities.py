"""The numbers in a model: each is a value, an expression, or a function of the model's names."""

import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxepi.compartments.expressions import Expression, parse
from jaxepi.core.errors import InputError, expected_names

YEAR = 365.0
"""Days. Times and rates are in days, and ages in years."""

Quantity = Any
"""A number, an array with an entry for each group, an expression as text, or a function of a `Scope`."""

_DEEPEST_DEFINITION = 20


class Formula(eqx.Module):
    """A quantity that is computed from a scope. Values that vary must reach it as parameters."""

    function: Callable[["Scope"], Any] = eqx.field(static=True)


def quantity(given: Quantity) -> Any:
    """A quantity as a pytree of float arrays, so that new numbers never mean a new compilation."""
    if given is None or isinstance(given, Formula | jax.Array):
        return given
    if isinstance(given, str):
        return Formula(parse(given))
    if callable(given):
        return Formula(given)
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(given)):  # pyright: ignore
        return jax.numpy.asarray(given)
    try:
        return np.asarray(given, dtype=float)
    except (TypeError, ValueError):
        raise InputError(
            f"{str(given)[:80]} is not a number, a list of numbers or an expression. Give one of those."
        ) from None


def expressions_in(tree: Any) -> list[Expression]:
    """The quantities of a pytree that were given as text."""
    leaves = jax.tree.leaves(tree, is_leaf=_is_formula)
    return [leaf.function for leaf in leaves if _is_formula(leaf) and isinstance(leaf.function, Expression)]


def _is_formula(node: Any) -> bool:
    return isinstance(node, Formula)


def afresh(tree: Any) -> Any:
    """New views of a pytree's NumPy arrays. JAX remembers the precision in which it first met an array."""
    return jax.tree.map(lambda leaf: leaf.view() if isinstance(leaf, np.ndarray) else leaf, tree)


def known(value: Any) -> np.ndarray | None:
    """The value as an array, or None while it is being traced."""
    return None if value is None or isinstance(value, jax.core.Tracer) else np.asarray(value)  # pyright: ignore


def require_within(value: Any, what: str, low: float = -math.inf, high: float = math.inf, hint: str = "") -> None:
    """Refuse a value that is not finite or not in range. A traced value passes."""
    if (numbers := known(value)) is None:
        return
    wrong = numbers[~(np.isfinite(numbers) & (numbers >= low) & (numbers <= high))]
    if wrong.size:
        bounds = f" from {low:g} to {high:g}" if high < math.inf else f" of {low:g} or more"
        expected = f"a number{bounds}" if low > -math.inf else "a finite number"
        raise InputError(f"{what} is {wrong[0]:g}. Give {expected}{hint}.")


class VariesError(InputError):
    """A quantity that must be fixed for the whole run has read something that varies in time."""


class Scope(Mapping[str, Any]):
    """The names that a quantity may use, as `scope["I"]` or `scope.I`. Each is computed when first read.

    Rates see the compartments and `N` (arrays with an entry for each group), the time `t`, the parameters,
    the derived quantities, the inputs, and the function `contacts_with`.
    """

    def __init__(self, definitions: Mapping[str, Any], used: set[str] | None = None) -> None:
        self._definitions, self._values, self._pending = definitions, {}, []
        self._used = set() if used is None else used

    def __getitem__(self, name: str) -> Any:
        if name not in self._values:
            if name not in self._definitions:
                raise InputError(
                    f"The model uses '{name}', which is not a parameter or a compartment. "
                    + expected_names(name, self._definitions)
                )
            if name in self._pending or len(self._pending) > _DEEPEST_DEFINITION:
                chain = " -> ".join([*self._pending, name])
                raise InputError(f"These definitions go in a circle or too deep: {chain}. Give one a value.")
            self._used.add(name)
            self._pending.append(name)
            try:
                self._values[name] = evaluate(self._definitions[name], self)
            finally:
                self._pending.pop()
        return self._values[name]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return self[name]

    def __contains__(self, name: object) -> bool:
        return name in self._definitions

    def __iter__(self) -> Iterator[str]:
        return iter(self._definitions)

    def __len__(self) -> int:
        return len(self._definitions)


def evaluate(tree: Any, scope: Scope) -> Any:
    """A pytree with each formula in it replaced by its value."""
    return jax.tree.map(lambda x: x.function(scope) if _is_formula(x) else x, tree, is_leaf=_is_formula)
