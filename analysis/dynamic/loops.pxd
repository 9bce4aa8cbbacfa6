# The layout of a FrameLoop, which the loop for losses extends.

cimport cython
from xorcast.base.native cimport *
from xorcast.station.selector.max_weight cimport Search

cdef class FrameLoop:
    cdef Search _search
    cdef Floats _rates
    cdef Int _uplink

    # The arrays of `Tallies`.
    cdef Floats _backlogs, _backlog_sums, _delay_sums
    cdef Ints _arrived, _delivered, _timed, _delays, _kinds

    cdef Ints _served
    cdef Ints _shifts  # Of each flow's packets, one in 2 to this power is timed.
    cdef IntRows _rings
    cdef Ints _spare_ring

    # The arrays of a `Table`.
    cdef Ints _listed_slots, _listed_starts, _listed_flows, _listed_uses
    cdef Floats _listed_odds

    # The arrays of a `Block`.
    cdef Ints _slot_starts, _arriving
    cdef Floats _chances
    cdef Int _cursor
    cdef Int _slots_owed  # What is left of the current frame.

    cdef Int _frames, _slots, _backlog, _inexact
    cdef double _backlog_sum

    @cython.final
    cdef void _end_slot(self) nogil
    @cython.final
    cdef void _run_frame(self) nogil
    @cython.final
    cdef Int _draw(self) nogil
    @cython.final
    cdef Int _choose(self) nogil
    @cython.final
    cdef double _weight_of(self, Int row) nogil
    @cython.final
    cdef Int _serve(self, Int flow) nogil
    @cython.final
    cdef Int _take(self, Int flow) nogil
    @cython.final
    cdef void _deliver(self, Int flow, Int arrival, Int shift, Int last_slot) nogil
    @cython.final
    cdef void _arrive(self, Int flow) nogil
