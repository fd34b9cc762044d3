"""A small CD4 back-calculation, on simulated people."""

import numpy as np

from bayeshiv.datasets._cd4_surveillance import follow

TIME_COLUMNS = ["first", "last"]


def study():
    edges = np.arange(-20.0, 9)
    people = follow(np.random.RandomState(0), edges, np.full(28, 150), np.tile([0.2, 0.25, 0.3, 0.6], (28, 1)))
    table = people.counts(edges[20:]).assign(first=edges[20:-1], last=edges[21:], deaths=20)
    return table, {"start": "first", "end": "last", "deaths": "deaths", "diagnosed_at_start": 1500}
