"""Which of two controllers on one site may command. No I/O: statuses and monotonic seconds go in.

A retained status proves nothing, since its sender may have crashed with no will being sent. A live one
does, and the controller in charge sends one every second.
"""

import math
from enum import Enum
from typing import NamedTuple

HEARTBEAT_S = 1.0
SILENCE_S = 6.0
"""A controller not heard for this long, while we are connected, has gone."""
LISTEN_S = 0.2
"""For the retained status to arrive."""
CLAIM_S = 0.5
"""For an earlier controller to answer our first status."""


class Role(Enum):
    LISTENING = "looking for another controller"
    CLAIMING = "waiting for another controller to object"
    IN_CHARGE = "in charge"
    STANDBY = "standing by"


class Status(NamedTuple):
    """What the election needs of a `status` message."""

    online: bool
    controller: str
    """Names the state directory."""
    run: str
    """Names the process."""
    since: float
    """When it took charge, in Unix seconds. Infinite if it would give way to anyone."""


class Election:
    def __init__(self, controller: str, run: str) -> None:
        self.controller, self.run = controller, run
        self.role = Role.LISTENING
        self.rival = ""
        self.since: float | None = None
        """Infinite from when a rival goes until `take_charge`: it may only be restarting."""
        self._until = math.inf
        self._turned = math.inf

    @property
    def speaks(self) -> bool:
        return self.role in (Role.CLAIMING, Role.IN_CHARGE)

    def connected(self, now: float) -> None:
        if self.role is Role.STANDBY:
            self._until = now + SILENCE_S
        elif self.since is None:
            self._become(Role.LISTENING, now + LISTEN_S)
        else:
            self._become(Role.CLAIMING, now + CLAIM_S)

    def disconnected(self) -> None:
        self._become(Role.CLAIMING if self.role is Role.IN_CHARGE else self.role, math.inf)

    def take_charge(self, unix_s: float) -> None:
        """An operator has chosen a mode that commands."""
        if self.since == math.inf and self.speaks:
            self.since = unix_s

    def heard(self, status: Status, retained: bool, now: float) -> bool:
        """Return whether our own status must be published again, to answer or replace this one."""
        if not status.online:
            return self.speaks
        if status.run == self.run:
            return False
        if retained:
            # The lock on our state directory shows that whoever last ran from it has ended.
            if (
                self.role is Role.LISTENING
                and status.controller != self.controller
                and status.since < math.inf
            ):
                self._until = now + SILENCE_S
        elif self._gives_way_to(status):
            self.rival, self.since = status.controller, None
            self._become(Role.STANDBY, now + SILENCE_S)
        return self.speaks

    def turn(self, now: float, unix_s: float) -> None:
        slept, self._turned = now - self._turned > SILENCE_S / 2, now
        if slept and (self._until < math.inf or self.role is Role.IN_CHARGE):
            # We were stalled: others may have taken us for gone, and we have not been listening.
            self.connected(now)
        elif now >= self._until and self.role is Role.CLAIMING:
            self._become(Role.IN_CHARGE, math.inf)
        elif now >= self._until:
            self.since = math.inf if self.role is Role.STANDBY else unix_s
            self._become(Role.CLAIMING, now + CLAIM_S)

    def _gives_way_to(self, other: Status) -> bool:
        if self.since is None:
            return self.role is Role.STANDBY or other.since < math.inf
        return (other.since, other.run) < (self.since, self.run)

    def _become(self, role: Role, until: float) -> None:
        self.role, self._until = role, until
