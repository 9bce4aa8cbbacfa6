"""Each user's loss, from a call's arguments and the traffic's own channels."""

from ...base.errors import InputError, check_range
from ...base.text import printable
from ...transport.channel.assignment import OTHERS, Channels, as_table, assign
from ...transport.channel.words import Conditions
from .region import rounded
from .traffic import Traffic

_LOSS_MAX = 0.99


class _Default(float):
    """A number that can be told from the same number given by a caller."""


LOSS_NOT_GIVEN: float = _Default(0.0)
"""The default of `loss`. It leaves the traffic's channels in force, which `loss=0` overrides."""


def losses_of(traffic: Traffic, loss: float, channel: Channels) -> dict[str, float]:
    """The first of these that applies to a user counts: `channel`, `loss`, and the traffic's channels."""
    check_range("--loss", loss, 0, _LOSS_MAX)
    if loss is not LOSS_NOT_GIVEN and _is_for_all_others(channel):
        raise InputError("--loss is short for a --channel with no names; give only one of them")
    arguments = assign(traffic.users, channel, "--channel")
    table = assign(traffic.users, None, "[channel]", base=traffic._channels)
    losses = {}
    for user, from_argument, from_table in zip(traffic.users, arguments, table, strict=True):
        if from_argument:
            losses[user] = _loss_of(from_argument, f"--channel for {printable(user)}")
        elif from_table and loss is LOSS_NOT_GIVEN:
            losses[user] = _loss_of(from_table, f"the traffic's [channel] for {printable(user)}")
        else:
            losses[user] = float(loss)
    return losses


def _is_for_all_others(channel: Channels) -> bool:
    return any(name.strip() == OTHERS for key in as_table(channel, "--channel") for name in str(key).split(","))


def _loss_of(conditions: Conditions, source: str) -> float:
    try:
        loss = rounded(conditions.independent_loss())  # So that 0.7% is the very number 0.007.
    except InputError as error:
        raise InputError(f"{source}: {error}") from None
    if loss > _LOSS_MAX:
        raise InputError(f"{source}: the loss can be at most {_LOSS_MAX:.0%} here, not {100 * loss:g}%")
    return loss
