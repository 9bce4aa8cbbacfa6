"""Units of time. The cores count it in whole nanoseconds."""

MILLISECOND_NS = 1_000_000
SECOND_NS = 1_000_000_000
