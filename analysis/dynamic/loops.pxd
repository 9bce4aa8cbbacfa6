from xorcast.base.native cimport *
from xorcast.station.selector.max_weight cimport Search
