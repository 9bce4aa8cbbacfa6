"""The level of compression follows the link and the free cores."""

import pytest
from xorcast.station.core.packs.effort import Effort, Link


def effort_after_measuring(workers=1, free_cores=1.0):
    """Level 3 has taken 5 ns a byte, and left a quarter."""
    effort = Effort(None, workers)
    effort.note(3, 4_000_000, 1_000_000, 20_000_000)
    effort.note_free_cores(free_cores)
    return effort


@pytest.mark.parametrize(("rate", "level"), [(2e6, 19), (10e6, 15), (50e6, 9), (100e6, 5), (300e6, 3), (1e9, 1)])
def test_a_narrower_link_gets_a_higher_level(rate, level):
    assert effort_after_measuring().level(Link(rate, True, rate)) == level


def test_busy_cores_and_an_unknown_link_keep_the_level_down():
    assert effort_after_measuring(free_cores=0).level(Link(10e6, True, 10e6)) == 3
    assert effort_after_measuring().level(Link(10e6, False, 10e6)) == 3


def test_more_cores_keep_up_with_a_faster_link():
    link = Link(10e9, True, 10e9)
    assert [effort_after_measuring(workers).is_outrun(link) for workers in (1, 8)] == [True, False]
