"""The largest designs that are taken on. Each limit is far above what a lab can carry out."""

MOST_FREE_TIMES = 2_000
"""Free samples, or pieces of a control. Their gaps are dense rows of the solver's system."""

MOST_ENTRIES = 10_000
"""Fixed times, levels or static points: the longest list that design.json may hold."""

MOST_PARAMETERS = 500
"""Every member of a batch factorises a matrix of this order."""
