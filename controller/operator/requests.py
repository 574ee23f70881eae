"""Operators' requests. Each is answered, and taken at most once."""

from collections.abc import Callable, Mapping
from typing import get_args

from ssr.config.hints import hint
from ssr.config.site import Mode
from ssr.controller.events import Request
from ssr.controller.outputs import Answer
from ssr.controller.parts import Parts

MODES: tuple[Mode, ...] = get_args(Mode)
REMEMBERED = 32
OLDEST_S = 60.0


class Refusal(Exception):
    """Why a request is not taken, for the operator to read."""


class Requests:
    def __init__(self, parts: Parts) -> None:
        self._parts, self._state, self._memory = parts, parts.state, parts.state.memory
        self._rival: str | None = None
        self.stood_down = False
        """A rival has been seen. It may know of faults and crews that we do not, so a person decides."""
        self._actions: Mapping[str, Callable[[Request], str]] = {
            "mode": self._set_mode,
            "approve": self._approve,
            "reject": self._reject,
            "release": self._release,
            "reset": self._reset,
            "return": self._return,
            "tag": self._tag,
            "fault": self._fault,
            "position": self._position,
            "accept_site": self._accept_site,
        }

    @property
    def mode(self) -> Mode:
        return "off" if self.stood_down else self._memory.mode

    def hear_of_rival(self, who: str | None) -> None:
        self._rival = who
        self.stood_down |= who is not None

    def take(self, request: Request) -> None:
        state, memory = self._state, self._memory
        self._parts.settling.look()  # A request is judged on all the reports that came before it.
        state.asked_by = {"operator": request.by} if request.by else {}
        try:
            if request.retained:
                ok, text = False, "a retained request is never taken"
            elif request.id in memory.requests:
                ok, text = memory.requests[request.id]
            elif abs(state.now - request.ts) > min(state.control.stale_after, OLDEST_S):
                ok, text = False, "its ts is missing or too far from the controller's clock"
            else:
                ok, text = self._try(request)
                memory.requests = dict([*memory.requests.items(), (request.id, (ok, text))][-REMEMBERED:])
            keys = ("mode", "plan", "element", "closed")
            about = {key: value for key in keys if (value := getattr(request, key)) not in (None, "")}
            state.log(
                "request.answered", request=request.id, action=request.action, **about, ok=ok, text=text
            )
        finally:
            state.asked_by = {}
        state.outputs.append(Answer(request.id, ok, text, state.now))

    def _try(self, request: Request) -> tuple[bool, str]:
        *most, last = self._actions
        if request.action not in self._actions:
            return False, f"the action must be {', '.join(most)} or {last}"
        try:
            return True, self._actions[request.action](request)
        except Refusal as refusal:
            return False, str(refusal)

    def _element(self, request: Request, *, even_gone: bool = False) -> str:
        """With `even_gone`, also one that the feeder lacks but that is still faulted, tagged or held."""
        name, memory, known = request.element, self._memory, self._state.feeder.block_of
        if not name:
            raise Refusal("it needs an element")
        remembered = {*self._parts.reports.strangers, *memory.tags, *memory.reported}
        remembered |= {*self._parts.site.unknown_elements(), *(each.device for each in memory.openings)}
        if name not in known and not (even_gone and name in remembered):
            raise Refusal(f"the feeder has no element {name}{hint(name, known)}")
        return name

    def _set_mode(self, request: Request) -> str:
        parts, mode = self._parts, next((mode for mode in MODES if mode == request.mode), None)
        if mode is None:
            raise Refusal("the mode must be off, advisory or automatic")
        if self._rival is not None and mode != "off":
            raise Refusal(f"another controller runs this site: {self._rival}")
        was = self.mode
        self._memory.mode, self.stood_down = mode, self._rival is not None
        if mode != was:
            self._state.log("mode.changed", mode=mode, was=was)
            parts.cycles.approvals.end("the mode has changed")
            parts.cycles.approvals.withdraw()
            parts.cycles.want("change of mode")
            if mode != "automatic":
                parts.sequencer.abandon(f"the mode is now {mode}")
            if mode == "off":
                parts.back.end("the mode is now off")
        return f"the mode is {mode}"

    def _approve(self, request: Request) -> str:
        approvals, plan = self._parts.cycles.approvals, request.plan
        if approvals.given and approvals.given.plan == plan:
            return f"plan {plan} is already approved"
        offer = approvals.awaited
        if self.mode == "off" or (self.mode == "automatic" and offer is None):
            raise Refusal(f"the mode is {self.mode}, and only advisory takes approvals")
        if not plan:
            raise Refusal("it needs the id of a plan")
        if offer is None:
            raise Refusal(f"plan {plan} is not awaiting approval, and no other is")
        if offer.cycle.id != plan:
            raise Refusal(f"plan {plan} is stale: the plan is now {offer.cycle.id}")
        approvals.approve(offer)
        self._parts.cycles.want("approval")
        return f"plan {plan} is approved"

    def _reject(self, request: Request) -> str:
        approvals, plan = self._parts.cycles.approvals, request.plan
        if not plan:
            raise Refusal("it needs the id of a plan")
        if (offer := approvals.offer) is None:
            raise Refusal("no plan is on offer")
        if plan not in (offer.cycle.id, approvals.given and approvals.given.plan):
            raise Refusal(f"plan {plan} is stale: the plan is now {offer.cycle.id}")
        self._parts.sequencer.abandon("the plan was rejected")
        self._parts.back.give_up("its plan was rejected")
        approvals.reject(offer)
        return f"plan {plan} is rejected, and will not be offered again until something changes"

    def _tag(self, request: Request) -> str:
        element = self._element(request)
        self._parts.tags.place(element, by_operator=True)
        live = self._state.feeder.block_of[element] in self._state.status.energised
        return f"{element} is tagged" + ("; it is live, and a tag does not make it dead" if live else "")

    def _fault(self, request: Request) -> str:
        element = self._element(request)
        if element not in self._memory.reported:
            self._parts.faults.report(element, self._state.now)
            self._parts.hear_of_fault(element)
        return f"{element} is faulted"

    def _position(self, request: Request) -> str:
        state, switch = self._state, self._element(request)
        if switch not in state.feeder.switches:
            raise Refusal(f"{switch} is not a switch")
        if request.closed is None:
            raise Refusal("it needs closed, true or false")
        if switch not in state.grid.manual and state.reading(switch):
            raise Refusal(f"{switch} reports its own position")
        self._parts.positions.enter(switch, request.closed)
        self._parts.sequencer.commands.forget(switch)
        return f"{switch} is {'closed' if request.closed else 'open'}"

    def _accept_site(self, request: Request) -> str:
        if self._parts.site.reason is None:
            raise Refusal("the site has not changed, and the saved state is whole")
        self._parts.site.accept()
        self._parts.cycles.want("site accepted")
        return "the site is accepted, with the faults, tags and holds that the status shows"

    def _release(self, request: Request) -> str:
        """One thing at a time, the narrowest first: anything else on the section needs its own request."""
        parts, state, element = self._parts, self._state, self._element(request, even_gone=True)
        block = state.feeder.block_of.get(element, -1)
        if (opening := parts.openings.holding(element)) and opening.cause == "reclosing":
            parts.settling.conclude(finished={opening.device})
            if not parts.openings.holding(element):
                return f"no longer waiting for {opening.device} to reclose"
        if opening := parts.openings.holding(element):
            parts.openings.release(opening, "operator")
            text = f"released the hold behind {opening.device}"
        elif element in self._memory.tags:
            parts.tags.lift(element, by_operator=True)
            parts.reports.overrule_tag(element)
            return f"lifted the tag on {element}"
        elif inhibit := self._memory.inhibits.get(element):
            if state.telemetry.value(element, inhibit):
                raise Refusal(f"{element} still reports {inhibit}")
            parts.tags.lift_inhibit(element, by_operator=True)
            return f"lifted {inhibit} on {element}"
        elif block in state.grid.spare:
            parts.openings.release_spare(block)
            text = f"{element} may be energised"
        elif element in self._memory.by_others and state.status.is_open(element):
            return f"{element} holds nothing, since all that it fed is live; reset accepts its position"
        else:
            raise Refusal(f"{element} is neither held nor tagged")
        still = state.status.held.get(block)
        return f"{text}; {element} is still held: {still.text}" if still else text

    def _reset(self, request: Request) -> str:
        """A device's own trouble comes first, so that resetting a switch never clears the fault beside it."""
        parts, memory, element = self._parts, self._memory, self._element(request, even_gone=True)
        if parts.reports.strangers.pop(element, None):
            return f"forgot the report on {element}"
        if element in memory.given_up or element in memory.unit_trips or element in parts.sequencer.refused:
            parts.sequencer.commands.put_back(element)
            parts.sequencer.forgive()
            parts.cycles.want("reset")
            return f"{element} is back in service"
        if element in self._state.status.lockouts - memory.explained:
            parts.positions.accept_lockout(element)
            return f"the lockout of {element} is accepted"
        left_by_us = frozenset[str]() if memory.outage else memory.abnormal - memory.accepted
        if element in memory.by_others | (self._state.feeder.switches.keys() & left_by_us):
            parts.positions.accept(element)
            return f"the position of {element} is accepted"
        if element in self._state.feeder.switches and element not in memory.reported:
            raise Refusal(f"{element} is in service; to clear a fault, name the fault as the status does")
        if cleared := parts.faults.reset(element):
            parts.reports.overrule_fault(element)
            return f"cleared the fault at {', '.join(cleared)}"
        raise Refusal(f"{element} is neither faulted nor given up")

    def _return(self, request: Request) -> str:
        back = self._parts.back
        if self.mode == "off":
            raise Refusal("the mode is off")
        if not (self._memory.returning and back.asked):
            if not self._memory.returning and (obstacle := back.obstacle()):
                raise Refusal(obstacle)
            back.begin("operator")
            self._parts.cycles.want("return")
        return "returning to normal" + (": approve its plan" if self.mode == "advisory" else "")
