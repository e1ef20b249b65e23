"""Priors as a model file states them."""

import math
from typing import Any, Literal, Self

import numpy as np
from jaxtyping import Array
from pydantic import model_validator

from jaxepi.core.settings import Settings

# The numbers that each family needs, under NumPyro's names for them.
_NEEDS = {
    "uniform": ("low", "high"),
    "log_uniform": ("low", "high"),
    "normal": ("loc", "scale"),
    "truncated_normal": ("loc", "scale"),
    "half_normal": ("scale",),
    "log_normal": ("loc", "scale"),
    "exponential": ("rate",),
    "gamma": ("shape", "rate"),
    "beta": ("alpha", "beta"),
    "fixed": ("value",),
}


class Prior(Settings):
    """`{ distribution = "log_normal", loc = 0, scale = 1 }`. A bare number fixes the parameter."""

    distribution: Literal[
        "uniform",
        "log_uniform",
        "normal",
        "truncated_normal",
        "half_normal",
        "log_normal",
        "exponential",
        "gamma",
        "beta",
        "fixed",
    ]
    loc: float | None = None
    scale: float | None = None
    low: float | None = None
    high: float | None = None
    rate: float | None = None
    shape: float | None = None
    alpha: float | None = None
    beta: float | None = None
    value: float | None = None

    @model_validator(mode="before")
    @classmethod
    def _read_short_forms(cls, given: Any) -> Any:
        if isinstance(given, int | float) and not isinstance(given, bool):
            return {"distribution": "fixed", "value": given}
        if isinstance(given, dict) and given.get("distribution") == "lognormal":
            return {**given, "distribution": "log_normal"}
        return given

    @model_validator(mode="after")
    def _check(self) -> Self:
        needs = _NEEDS[self.distribution]
        optional = ("low", "high") if self.distribution == "truncated_normal" else ()
        if set(self._numbers) - set(optional) != set(needs):
            given = ", ".join(self._numbers) or "nothing"
            raise ValueError(f"a {self.distribution} prior takes {' and '.join(needs)}, but was given {given}")
        positive = [
            "scale",
            "rate",
            "shape",
            "alpha",
            "beta",
            *["low"] * (self.distribution == "log_uniform"),
        ]
        for name in positive:
            if self._numbers.get(name, 1) <= 0:
                raise ValueError(f"{name} must be above 0")
        if self.low is not None and self.high is not None and self.low >= self.high:
            raise ValueError("low must be below high")
        return self

    @property
    def _numbers(self) -> dict[str, float]:
        return self.model_dump(exclude={"distribution"}, exclude_none=True)

    @property
    def bounds(self) -> tuple[float, float]:
        """The smallest and largest values that the prior allows."""
        if self.value is not None:
            return self.value, self.value
        signed = self.distribution in ("normal", "truncated_normal")
        low, high = -math.inf if signed else 0.0, 1.0 if self.distribution == "beta" else math.inf
        return low if self.low is None else self.low, high if self.high is None else self.high

    def as_arrays(self) -> "PriorArrays":
        """The form to pass to compiled code, where a changed number does not recompile."""
        return {self.distribution: {name: np.asarray(x, float) for name, x in self._numbers.items()}}

    def __str__(self) -> str:
        return f"{self.distribution}({', '.join(f'{name} {x:g}' for name, x in self._numbers.items())})"


PriorArrays = dict[str, dict[str, Any]]
"""`{family: {name: number}}`: a pytree whose structure holds the family."""


def to_distribution(prior: PriorArrays) -> Any:
    """The NumPyro distribution of a prior."""
    import numpyro.distributions as dist  # Slow to import, and a closed form needs none of it.

    ((family, numbers),) = prior.items()
    build: Any = {
        "uniform": dist.Uniform,
        "log_uniform": dist.LogUniform,
        "normal": dist.Normal,
        "truncated_normal": dist.TruncatedNormal,
        "half_normal": dist.HalfNormal,
        "log_normal": dist.LogNormal,
        "exponential": dist.Exponential,
        "gamma": dist.Gamma,
        "beta": dist.Beta,
        "fixed": dist.Delta,
    }[family]
    bounds = {name: x for name, x in numbers.items() if name not in _NEEDS[family]}
    return build(*(numbers[name] for name in _NEEDS[family]), **bounds)


def sample_prior(name: str, prior: PriorArrays) -> Array:
    """Within a NumPyro model: a sample site, or just the number if the parameter is fixed."""
    import numpyro

    if "fixed" in prior:
        return prior["fixed"]["value"]
    return numpyro.sample(name, to_distribution(prior))  # pyright: ignore[reportReturnType]
