# The layout of a Gatherer, for the compiled module that uses one. partial.py says what it means.

cimport cython
from xorcast.base.native cimport *

@cython.final
cdef class Gatherer:
    cdef Ints members
    cdef Int size, slots
    cdef Flag is_batch

    cdef WordRows _wanted, _held, _users
    cdef Ints _lengths, _lacks, _wants
    cdef Bools _is_chosen
    cdef Floats _weights
    cdef Int _max_cycle, _max_mds, _start, _count, _level, _failures, _skips_left
    cdef double _arrival_chance, _heaviest

    cdef void weigh(self, Floats weights)
    cdef double worth(self, Ints flows, Int size, Int slots, double price) nogil
    cdef Flag gather(self, Int seed, Int start, double price, double to_beat) nogil
