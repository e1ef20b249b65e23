"""The bounds on a registry, in years, days and people."""

OLDEST = 122
MOST_DOSES = 4
LONGEST_DELAY = 365
LONGEST_WINDOW = 3660
LARGEST_HOUSEHOLD = 5000
