import pytest

from jaxepi import cohort

# A short, intense epidemic with early vaccination, so that a few thousand people give every group cases.
BUSY = {
    "days": 60,
    "rollout_start": -20,
    "household_sizes": [2, 3, 3, 3, 2],
    "truth": {
        "community_probability": 0.0015,
        "susceptibility_odds_ratio": [0.7, 0.4],
        "infectiousness_odds_ratio": [0.8, 0.5],
    },
}


@pytest.fixture(scope="session")
def simulated():
    return cohort.simulate({"simulation": BUSY}, people=4000, seed=1)


@pytest.fixture
def people(simulated):
    return simulated.tables["people"].copy()


@pytest.fixture
def community(simulated):
    return simulated.tables["community"].copy()


@pytest.fixture(scope="session")
def quick():
    """Settings for short chains and few imputations."""
    return {"sampling": {"chains": 2, "warmup": 10, "draws": 15}, "imputations": 12}


@pytest.fixture(scope="session")
def fit(simulated):
    """`cohort.fit`, on the simulated registry and with its known timelines unless told otherwise."""

    def run(people=None, model=None, **options):
        options = {"community": simulated.tables["community"], "timeline": "known"} | options
        return cohort.fit(simulated.tables["people"] if people is None else people, model, **options)

    return run
