"""A policy of one's own, which trades waiting against coding.

Two users hold each other's packets, so one XOR serves both. A packet that has no partner may wait for one. The longer
it may, the fewer slots carry a message, and the later it arrives.
"""

from xorcast.analysis import FrameAction, Traffic, simulate

TRAFFIC = Traffic.from_matrix([[0, 0.2], [0.2, 0]])
PAIR, WAIT = FrameAction(1, [1, 1], "pair"), FrameAction(1, [0, 0])
ALONE = [FrameAction(1, {flow: 1}, "direct") for flow in (0, 1)]


def patient(slots: int):
    def policy(backlogs, ages):
        if backlogs.all():
            return PAIR
        flow = int(backlogs.argmax())
        return ALONE[flow] if backlogs[flow] and ages(flow)[0] > slots else WAIT

    return policy


print("Patience  Messages a packet  Mean delay")
for patience in (0, 2, 8, 32):
    run = simulate(TRAFFIC, policy=patient(patience), frames=10_000)
    messages = run.frames - run.actions["idle"]
    print(f"{patience:8}  {messages / (run.throughput * run.slots):17.2f}  {run.mean_delay:10.1f}")
