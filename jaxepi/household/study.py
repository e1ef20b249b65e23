"""A checked study as arrays, ready for compiled code."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxepi.core.delays import Delay
from jaxepi.core.errors import InputError
from jaxepi.core.priors import Prior, PriorArrays
from jaxepi.core.run import warn_of_single_precision
from jaxepi.core.settings import SettingsSource, load_settings
from jaxepi.household.covariates import Covariates, design_covariates, flag_missing_information
from jaxepi.household.records import Outcome, Records, read_records
from jaxepi.household.settings import HouseholdSettings, NaturalHistorySettings
from jaxepi.tables import TableSource

_MOST_PAIRS = 50_000_000


class NaturalHistory(eqx.Module):
    """The delays of one pathogen, in days. `profile` counts from the start of infectiousness."""

    incubation: Delay
    detection: Delay
    profile: Delay
    tied_to_onset: Bool[Array, ""]
    days_before_onset: Float[Array, ""]
    days_after_infection: Float[Array, ""]

    @classmethod
    def from_settings(cls, settings: NaturalHistorySettings) -> "NaturalHistory":
        delays = map(Delay.from_settings, (settings.incubation, settings.detection, settings.profile))
        numbers = (settings.tied_to == "onset", settings.days_before_onset, settings.days_after_infection)
        return cls(*delays, *map(np.asarray, numbers))  # pyright: ignore


class Pairs(NamedTuple):
    """Who might infect whom. A person paired with themselves is padding, and adds nothing."""

    source: Int[Array, " pair"]
    target: Int[Array, " pair"]


class Study(eqx.Module):
    """A household study with its model, as a pytree. Make one with `load_study`.

    Only `susceptibility_names`, `infectivity_names` and `household_size` are public.

    Immune people count in their household's size and are otherwise left out. The others are ordered so that
    those with anything to infer, the cases above all, fill the leading `slots`, household by household.
    """

    susceptibility_names: tuple[str, ...] = eqx.field(static=True)
    infectivity_names: tuple[str, ...] = eqx.field(static=True)
    household_size: Int[Array, " household"]

    history: NaturalHistory
    priors: dict[str, PriorArrays]
    prior_sd: dict[str, Float[Array, ""]]
    has_gaps: bool = eqx.field(static=True)
    asymptomatic_share: Float[Array, ""]

    # People who share a row of a design form a class. A susceptibility class has one household size too.
    susceptibility_design: Float[Array, "class ratio"]
    log_relative_size: Float[Array, " class"]
    infectivity_design: Float[Array, "class ratio"]

    household: Int[Array, " person"]
    outcome: Int[Array, " person"]
    dated: Bool[Array, " person"]
    index: Bool[Array, " person"]
    onset: Float[Array, " person"]
    followup_end: Float[Array, " person"]
    earliest_infection: Float[Array, " person"]
    record: Int[Array, " person"]
    row: Int[Array, " person"]
    person_in_row: Int[Array, " row"]
    first_option: Int[Array, " person"]
    option_count: Int[Array, " person"]
    options: Int[Array, "option 2"]

    slot_rank: Int[Array, " slot"]
    first_slot: Int[Array, " household"]
    slot_count: Int[Array, " household"]
    slot_pairs: Pairs
    other_pairs: Pairs
    # For the sampler: each two slots of a household once, and the other pairs whose source's timing is unknown.
    couples: Pairs
    moving_pairs: Pairs

    @property
    def households(self) -> int:
        return len(self.household_size)

    @property
    def slots(self) -> int:
        return len(self.slot_rank)

    def with_asymptomatic_share(self, share: float) -> "Study":
        return eqx.tree_at(lambda study: study.asymptomatic_share, self, np.asarray(share))


def load_study(
    data: TableSource,
    model: SettingsSource = None,
    *,
    settings: Mapping[str, Any] | None = None,
    columns: Mapping[str, str] | None = None,
) -> Study:
    """Read and check a study for the traceable functions, in the caller's precision.

    The arguments are those of `fit`. Households are ordered by their identifiers.
    """
    if not jax.config.jax_enable_x64:  # pyright: ignore
        warn_of_single_precision("The household likelihood")
    return jax.device_put(prepare(data, load_settings(HouseholdSettings, model, settings), columns).study)


class Prepared(NamedTuple):
    records: Records
    covariates: Covariates
    study: Study


def prepare(data: TableSource, settings: HouseholdSettings, columns: Mapping[str, str] | None = None) -> Prepared:
    """The path from a table to arrays, with every check on the way."""
    records = read_records(data, settings, columns)
    covariates = design_covariates(records)
    flag_missing_information(records, covariates)
    return Prepared(records, covariates, _build(records, covariates, settings))


def _build(records: Records, covariates: Covariates, settings: HouseholdSettings) -> Study:
    history = NaturalHistory.from_settings(settings.natural_history)
    people = records.people.loc[records.people["outcome"] != Outcome.IMMUNE]
    people = people.assign(slot=(people["outcome"] != Outcome.UNINFECTED) | people["incomplete"])
    people = people.sort_values("slot", ascending=False, kind="stable")
    record, household, outcome = (
        people.index.to_numpy(),
        people["household"].to_numpy(),
        people["outcome"].to_numpy(),
    )
    in_slot, case = people["slot"].to_numpy(), outcome < Outcome.UNINFECTED
    slot_count = np.bincount(household[in_slot])
    first_slot = np.cumsum(slot_count) - slot_count

    source, target = housemates(household, outcome != Outcome.UNINFECTED)
    to_slot = in_slot[target]
    count = covariates.options[record]
    first_option = np.cumsum(count) - count
    design_rows = np.repeat(covariates.first[record] - first_option, count) + np.arange(count.sum())
    log_size = np.log(np.repeat(people["size"].to_numpy(), count) / settings.transmission.reference_size)
    exposed, exposed_class = _classes(np.column_stack([covariates.susceptibility.matrix[design_rows], log_size]))
    infecting, infecting_class = _classes(covariates.infectivity.matrix[design_rows])

    # Someone without a date was infected during follow-up, or at most a long incubation before the first onset.
    first_onset = people.groupby("household")["onset"].transform("min").to_numpy()
    long_incubation = np.interp(0.99, history.incubation.cells[1:, 0], history.incubation.edges)
    end, dated = people["followup_end"].to_numpy(), people["onset"].notna().to_numpy()
    contacts = case & ~people["index"].to_numpy()
    by_onset = history.tied_to_onset & (outcome == Outcome.SYMPTOMATIC) & dated & ~people["incomplete"].to_numpy()
    one, another = housemates(household[in_slot], np.ones(in_slot.sum(), bool))
    person_in_row = np.full(records.rows_in_table, -1)
    person_in_row[people["row"]] = np.arange(len(people))
    arrays: dict[str, Any] = {
        "household_size": records.people.groupby("household")["size"].first().to_numpy(),
        "asymptomatic_share": np.mean(outcome[contacts if contacts.any() else case] == Outcome.ASYMPTOMATIC),
        "prior_sd": {side: np.asarray(getattr(settings, side).prior_sd) for side in ("susceptibility", "infectivity")},
        "susceptibility_design": exposed[:, :-1],
        "log_relative_size": exposed[:, -1],
        "infectivity_design": infecting,
        "household": household,
        "outcome": outcome,
        "dated": dated,
        "index": people["index"].to_numpy() & dated,
        "onset": people["onset"].fillna(0).to_numpy(),
        "followup_end": end,
        "earliest_infection": np.minimum(first_onset, end) - long_incubation,
        "record": record,
        "row": people["row"].to_numpy(),
        "person_in_row": person_in_row,
        "first_option": first_option,
        "option_count": count,
        "options": np.column_stack([exposed_class, infecting_class]),
        "slot_rank": np.arange(in_slot.sum()) - first_slot[household[in_slot]],
        "first_slot": first_slot,
        "slot_count": slot_count,
        "slot_pairs": _pairs(source, target, to_slot),
        "other_pairs": _pairs(source, target, ~to_slot),
        "couples": _pairs(one, another, one < another),
        "moving_pairs": _pairs(source, target, ~to_slot & ~by_onset[source]),
    }
    return Study(
        susceptibility_names=covariates.susceptibility.names,
        infectivity_names=covariates.infectivity.names,
        history=history,
        priors=_priors(settings, float(history.profile.mean)),
        has_gaps=bool((in_slot & ~dated).any() or people["incomplete"].any()),
        **jax.tree.map(lambda x: np.asarray(x, np.int32 if x.dtype.kind == "i" else None), arrays),
    )


def housemates(household: np.ndarray, sources: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Every pair of a person marked in `sources` and another member of their household."""
    members, sizes = np.argsort(household, kind="stable"), np.bincount(household)
    source = np.flatnonzero(sources)
    count = sizes[household[source]]
    if count.sum() > _MOST_PAIRS:
        raise InputError(f"The study has over {_MOST_PAIRS:,} pairs of housemates, the limit. Analyse it in parts.")
    offset = (np.cumsum(sizes) - sizes)[household[source]] - (np.cumsum(count) - count)
    source, target = np.repeat(source, count), members[np.repeat(offset, count) + np.arange(count.sum())]
    return source[source != target], target[source != target]


def _pairs(source: Any, target: Any, kept: np.ndarray) -> Pairs:
    return Pairs(source[kept], target[kept])


def _classes(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    if rows.shape[1] == 0:
        return rows[:1], np.zeros(len(rows), int)
    return np.unique(rows, axis=0, return_inverse=True)


def _priors(settings: HouseholdSettings, profile_mean: float) -> dict[str, PriorArrays]:
    priors: dict[str, Any] = dict(settings.priors) | {"asymptomatic_weight": settings.infectivity.asymptomatic}
    if not settings.natural_history.estimate_profile:
        del priors["profile_mean"], priors["profile_variation"]
    elif priors["profile_mean"] is None:
        priors["profile_mean"] = Prior(distribution="log_normal", loc=math.log(profile_mean), scale=0.4)
    return {name: prior.as_arrays() for name, prior in priors.items()}


def pad_alike(studies: Sequence[Study]) -> list[Study]:
    """Give studies of the same model and numbers of people one shape, so that they share compiled code."""

    def kind(study: Study) -> Any:
        return jax.tree.structure(study), study.households, len(study.household), len(study.person_in_row)

    largest: dict[Any, list[int]] = {}
    for study in studies:
        lengths = [len(x) if np.ndim(x) else 0 for x in jax.tree.leaves(study)]
        largest[kind(study)] = np.maximum(lengths, largest.get(kind(study), 0)).tolist()

    def pad(study: Study) -> Study:
        leaves, structure = jax.tree.flatten(study)
        padded = [
            np.pad(x, [(0, length - len(x))] + [(0, 0)] * (x.ndim - 1)) if length else x
            for x, length in zip(leaves, largest[kind(study)], strict=True)
        ]
        return jax.tree.unflatten(structure, padded)

    return [pad(study) for study in studies]
