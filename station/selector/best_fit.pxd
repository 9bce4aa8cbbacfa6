# The layout of a Fitter, for the compiled module that uses one. best_fit.py says what it means.

cimport cython
from xorcast.base.native cimport *

@cython.final
cdef class Fitter:
    cdef Ints members
    cdef Int kind, size

    cdef WordRows _wanted, _held, _users
    cdef Ints _lengths, _fitted
    cdef IntRows _queue
    cdef Int _max_cycle, _max_clique

    cdef void fit(self, Int seed) nogil
