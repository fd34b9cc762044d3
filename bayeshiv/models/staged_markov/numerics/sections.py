"""Where the kernels find each part of the two flat arrays that `network.py` lays out."""

import numpy as np

# Section S of `index`, or of `numbers`, runs from index[S] to index[S + 1].
SIZES, SLOTS, SOURCE, TARGET, TABOO, LEADS, EFFECTS, MISREADS, MEMBERS, GROUPS, COLUMNS, ENDS, EDGES = range(13)
RECORDS, PLACES = 13, 14
FIXED, SPAN, PATTERNS, LENGTHS, LOG_ENDS, SCALARS, MARKS, CONDITIONS, WEIGHTS = range(16, 25)
#: After the rates and hazard ratios, the full vector has these kinds of value, each from its own place in PLACES.
KINDS = ("misclassification", "misclassification_odds_ratio", "marker_mean", "marker_sd", "start_probability", "shape")
AT_MISREAD, AT_ODDS, AT_MEAN, AT_SD, AT_START, AT_SHAPES = range(len(KINDS))
#: One of EDGES. `link` is twice its source, plus 1 if it is the first edge into the next node. The rest are factors.
EDGE = np.dtype([(name, np.uint32) for name in ("link", "entry", "scalar", "record")])
