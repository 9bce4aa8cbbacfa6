"""What we count on in other people's libraries, beyond what they promise."""

import subprocess
import sys

import numpy as np
from blake3 import blake3
from xorcast.content.formats.chunks import RECORD
from xorcast.content.formats.cutting import cut

BESIDE_ANOTHER_SOLVER = """
import highspy
from xorcast.analysis import Traffic, capacity

def own():
    solver = highspy.Highs()
    solver.setOptionValue("output_flag", False)
    solver.setOptionValue("threads", 2)
    solver.maximize(solver.addVariable(0, 3))
    assert solver.getObjectiveValue() == 3

for _ in range(2):
    assert abs(capacity(Traffic.experiment(3, 0.5)).scale - 4 / 7) < 1e-6
    own()
"""


def test_a_program_may_use_highs_with_other_threads_before_and_after_us():
    subprocess.run([sys.executable, "-P", "-c", BESIDE_ANOTHER_SOLVER], check=True)


def test_chunks_are_cut_where_stored_indexes_and_released_peers_have_them():
    data = blake3(b"cut points").digest(700_000)
    assert np.frombuffer(b"".join(cut([data])), RECORD)["size"].tolist() == [
        55721,
        122995,
        70379,
        132940,
        76038,
        89510,
        78998,
        65130,
        8289,
    ]
