"""The max-weight rule under loss: the heaviest message for a circle. `lossy.py` explains circles and repairs.

A message weighs what it takes off the queues, less the repairs that it is expected to add. So the rule is backpressure.
Each table has a **cell** for each circle and user, at `circle * users + user`, and the search is exact.
"""

import numpy as np

try:
    import cython
except ImportError:
    from ...base import no_cython as cython  # type: ignore[no-redef]

if not cython.compiled:
    from ...base.native import Floats, Int, Ints, Void


class CircleSearch:
    """Finds the heaviest message. That is then in `circle` and the first `size` of `members`, which number queues."""

    def __init__(self, wanted: Ints, circles: Ints, losses: Floats, size_max: Int) -> None:
        users = len(losses)
        sets, around = np.asarray(wanted), np.asarray(circles)
        # Each flow's cell, or -1 if several users want it.
        self._cells = np.where(np.bitwise_count(sets) == 1, around * users + np.bitwise_count(sets - 1), -1)
        self._users, self._losses, self._size_max = users, losses, size_max
        self._toll = 0.0
        self._costs, self._tops = np.zeros((2, users << users))
        self._gains, self.members = np.zeros(users), np.zeros(users, np.int64)
        self.size = self.circle = 0

    def heavier_than(self, least: float, weights: Floats, toll: float) -> list[tuple[int, list[int]]]:
        """Each circle whose best message weighs more than `least`, with that message's queues."""
        self.weigh(weights)
        self.find_costs()
        self._find_tops(toll)
        found = []
        for circle in range(1, 1 << self._users):
            if self._gain(circle) > least:
                self._take(circle)
                found.append((circle, [int(self.members[member]) for member in range(self.size)]))
        return found

    def weigh(self, weights: Floats) -> Void:
        """From now on, the flows and then the repairs weigh whatever is in this array."""
        self._weights = weights

    def find_costs(self) -> Void:
        """Find for each cell the mean weight of the repair that a message adds. Call it before a search or `cost`."""
        cell: Int
        for circle in range(1 << self._users):
            for user in range(self._users):
                cell = circle * self._users + user
                self._costs[cell] = self._losses[user] * self._weights[len(self._cells) + cell]
        for listener in range(self._users):
            missed, heard = self._losses[listener], 1 - self._losses[listener]
            stride = self._users << listener
            for block in range(1 << self._users - 1 - listener):
                for cell in range(2 * block * stride, (2 * block + 1) * stride):
                    self._costs[cell] = missed * self._costs[cell] + heard * self._costs[cell + stride]

    def cost(self, wanters: Int, circle: Int) -> float:
        """The mean weight of the repairs that one message to these wanters adds."""
        total: float = 0.0
        for user in range(self._users):
            total += self._costs[circle * self._users + user] * (wanters >> user & 1)
        return total

    def find_heaviest(self, toll: float) -> float:
        """Return the weight, where each packet that is not a repair counts `toll` less. Of equals, take the widest."""
        self._find_tops(toll)
        best: float = 0.0
        chosen: Int = 0
        for circle in range(1, 1 << self._users):
            gain = self._gain(circle)
            if gain >= best:
                best, chosen = gain, circle
        self._take(chosen)
        return best

    def _find_tops(self, toll: float) -> Void:
        """For each cell, the user's heaviest queue in that circle or a wider one."""
        self._toll = toll
        cell: Int
        for cell in range(len(self._tops)):
            self._tops[cell] = self._weights[len(self._cells) + cell]
        for flow in range(len(self._cells)):
            cell = self._cells[flow]
            if cell >= 0:
                self._tops[cell] = max(self._tops[cell], self._weights[flow] - toll)
        for left_out in range(self._users):
            stride = self._users << left_out
            for block in range(1 << self._users - 1 - left_out):
                for cell in range(2 * block * stride, (2 * block + 1) * stride):
                    self._tops[cell] = max(self._tops[cell], self._tops[cell + stride])

    def _gain(self, circle: Int) -> float:
        """The weight of the circle's best message. `_gains` gets each user's part of it."""
        count: Int = 0
        user: Int
        for user in range(self._users):
            cell = circle * self._users + user
            self._gains[user] = max(self._tops[cell] - self._costs[cell], 0.0) * (circle >> user & 1)
            count += self._gains[user] > 0
        while count > self._size_max:
            least: Int = -1
            for user in range(self._users):
                if self._gains[user] > 0 and (least < 0 or self._gains[user] < self._gains[least]):
                    least = user
            self._gains[least] = 0.0
            count -= 1
        total: float = 0.0
        for user in range(self._users):
            total += self._gains[user]
        return total

    def _take(self, circle: Int) -> Void:
        self._gain(circle)
        self.circle, self.size = circle, 0
        for user in range(self._users):
            if self._gains[user] > 0:
                top = self._tops[circle * self._users + user]
                queue: Int = -1
                wider: Int = circle
                while queue < 0 and wider < 1 << self._users:  # Repairs come first, as they have waited longer.
                    if self._weights[len(self._cells) + wider * self._users + user] == top:
                        queue = len(self._cells) + wider * self._users + user
                    wider = (wider + 1) | circle  # The next set that contains the circle.
                flow: Int = 0
                while queue < 0:
                    cell = self._cells[flow]
                    if self._weights[flow] - self._toll == top and cell >= 0 and cell % self._users == user:
                        queue = flow if cell // self._users & circle == circle else -1
                    flow += 1
                self.members[self.size] = queue
                self.size += 1
