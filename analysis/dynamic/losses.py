"""Each user's loss, from the arguments and the traffic's own channels."""

from ...base.errors import check_range
from .traffic import Traffic

_LOSS_MAX = 0.99


def losses_of(traffic: Traffic, loss: float) -> dict[str, float]:
    check_range("--loss", loss, 0, _LOSS_MAX)
    return dict.fromkeys(traffic.users, loss)
