# The layout of a CircleSearch, for the simulator's loop. circles.py says what it means.

cimport cython
from xorcast.base.native cimport *

@cython.final
cdef class CircleSearch:
    cdef Ints members
    cdef Int size, circle

    cdef Ints _cells
    cdef Int _users, _size_max
    cdef double _toll
    cdef Floats _losses, _weights, _costs, _tops, _gains

    cdef void weigh(self, Floats weights)
    cdef void find_costs(self) nogil
    cdef double cost(self, Int wanters, Int circle) nogil
    cdef double find_heaviest(self, double toll) nogil
    cdef void _find_tops(self, double toll) nogil
    cdef double _gain(self, Int circle) nogil
    cdef void _take(self, Int circle) nogil
