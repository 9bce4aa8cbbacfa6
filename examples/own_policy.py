"""A policy of your own against max-weight, on the real protocol, over unequal and bursty channels.

Usage: python own_policy.py [SLOTS]

It takes under a minute, and draws own_policy.png. Change `oldest_first`, and run it again.
"""

import sys

from xorcast.analysis import FrameAction, Traffic, plot_sweep
from xorcast.emulator import sweep

SLOTS = int(sys.argv[1]) if len(sys.argv) > 1 else 2000
TRAFFIC = Traffic.experiment(3, 0.5)  # Three users. Each other user holds a packet with probability 1/2.
CHANNELS = {
    "1": "loss 2%",
    "2": "loss gemodel 3% 27%",  # 10% in all, in bursts of about 4.
    "3": "loss gemodel 3% 12% delay 20ms",  # 20%, in bursts of about 8.
}


def fit_together(one, other):
    """Whether one XOR can carry a packet of each of these flows."""
    one, other = TRAFFIC.flows[one], TRAFFIC.flows[other]
    return set(one.wanted_by) <= set(other.cached_at) and set(other.wanted_by) <= set(one.cached_at)


def oldest_first(backlogs, ages):
    """Send the packet that has waited longest, and XOR it with the next oldest that fit."""
    waiting = [flow for flow, backlog in enumerate(backlogs) if backlog]
    chosen = []
    for flow in sorted(waiting, key=lambda flow: ages(flow)[0], reverse=True):
        if all(fit_together(flow, other) for other in chosen):
            chosen.append(flow)
    return FrameAction(slots=1, clears=dict.fromkeys(chosen, 1))


runs = sweep(TRAFFIC, [0.1, 0.2, 0.3, 0.4], policies=["ratio", oldest_first], slots=SLOTS, seeds=5, channel=CHANNELS)

print("Policy        Rate  Backlog  Mean delay  99% within  User 3's delay")
for run in runs:
    delays = f"{run.mean_delay:10.1f}  {run.delay_percentiles[99]:10.0f}  {run.users[2].mean_delay:14.1f}"
    print(f"{run.policy:12}  {run.rate:4}  {run.mean_backlog:7.1f}  {delays}")
plot_sweep(runs, "own_policy.png")
