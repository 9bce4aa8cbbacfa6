# The layout of a Search, for the other compiled modules that use one. max_weight.py says what it means.

cimport cython
from xorcast.base.native cimport *

@cython.final
cdef class Search:
    cdef Ints members
    cdef readonly Int kind, size
    cdef readonly double best
    cdef readonly Flag is_exact

    cdef Ints _groups
    cdef WordRows _holders, _partners, _eligible
    cdef Bools _is_tried
    cdef Int _max_cycle, _max_clique, _steps, _uplink
    cdef Floats _weights, _tops, _subsets
    cdef double _price
    cdef IntRows _places
    cdef FloatRows _sums

    cdef void weigh(self, Floats weights)
    cdef double price_of(self, Floats rates) nogil
    cdef double worth(self, double weight, Int slots) nogil
    cdef void find_heaviest(self, double price) nogil
