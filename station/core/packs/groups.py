"""Sorts chunks into groups that can share a pack, because the same clients want them and the same clients hold them.

So no client fetches what it did not ask for, and a whole pack lies in one of the selector's flows.
"""

from collections.abc import Iterator, Mapping, Sequence

import msgspec
import numpy as np

from ....base.arrays import Ints
from ....base.ranges import Ranges
from ....content.formats.layout import Layout
from ..members.member import Member

# Each pack costs a job and a notice. Smaller groups wait for a later batch.
_GROUPS_MAX = 512


class Group(msgspec.Struct, frozen=True):
    chunks: Ints
    wanters: list[Member]
    is_held: bool
    """Whether other clients will rebuild its packs, to decode with them."""


def find_exchangers(needs: Mapping[Member, Ranges]) -> list[Member]:
    """Those between whom coding may pay: each holds some of what others need next, and needs some of what they hold."""
    needed = Ranges.union(needs.values())
    givers = [member for member in needs if member.inventory.holds & needed]
    held = Ranges.union(member.inventory.holds & needed for member in givers)
    exchangers = [member for member in givers if needs[member] & held]
    return exchangers if len(exchangers) > 1 else []


def group_chunks(
    layout: Layout, chunks: Ints, needs: Mapping[Member, Ranges], exchangers: Sequence[Member]
) -> list[Group]:
    """The groups, in the order of their first chunks. `needs` has the plain packets for which a member needs packs."""
    members, starts = list(needs), layout.packet_starts[chunks]
    stops = starts + layout.packet_counts[chunks]
    wanted = np.array([needs[member].touches(starts, stops) for member in members])
    held = np.array([member.inventory.holds.contains(starts) for member in exchangers], bool).reshape(-1, len(chunks))
    held &= ~wanted[[member not in exchangers for member in members]].any(axis=0)  # Those could not decode it.
    rows = np.ascontiguousarray(np.packbits(np.concatenate([wanted, held]), axis=0).T)
    _, firsts, numbers = np.unique(rows.view(f"V{rows.shape[1]}").reshape(-1), return_index=True, return_inverse=True)
    largest = np.argsort(-np.bincount(numbers, layout.chunk_sizes[chunks]), kind="stable")[:_GROUPS_MAX]
    return [
        Group(
            chunks[numbers == numbers[first]],
            [members[index] for index in np.flatnonzero(wanted[:, first]).tolist()],
            bool(held[:, first].any()),
        )
        for first in np.sort(firsts[largest]).tolist()
    ]


def cut_evenly(layout: Layout, chunks: Ints, size: int) -> Iterator[Ints]:
    """Cut chunks into runs of equal size. None exceeds `size` by more than a quarter and one chunk."""
    ends = layout.chunk_sizes[chunks].cumsum()
    count = max(-(-(int(ends[-1]) - size // 4) // size), 1)
    return filter(len, np.split(chunks, ends.searchsorted(np.arange(1, count) * int(ends[-1]) // count, "right")))
