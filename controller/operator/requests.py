"""Operators' requests. Each is answered, and taken at most once."""

import math
from typing import get_args

from ssr.config.hints import hint
from ssr.config.site import Mode
from ssr.controller.events import Request
from ssr.controller.outage.faults import Faults
from ssr.controller.outage.settling import Watch
from ssr.controller.outputs import Answer
from ssr.controller.planning.cycles import Cycles
from ssr.controller.planning.return_to_normal import Return
from ssr.controller.state.context import State
from ssr.controller.switching.sequencer import Sequencer

MODES: tuple[Mode, ...] = get_args(Mode)
REMEMBERED = 32
OLDEST_S = 60.0


class Refusal(Exception):
    """Why a request is not taken, for the operator to read."""


class Desk:
    def __init__(
        self, state: State, faults: Faults, watch: Watch, cycles: Cycles, sequencer: Sequencer, back: Return
    ) -> None:
        self._state, self._memory = state, state.memory
        self._faults, self._watch, self._cycles, self._sequencer, self._return = (
            faults,
            watch,
            cycles,
            sequencer,
            back,
        )
        self.rival: str | None = None
        self.stood_down = False
        """A rival has been seen. It may know of faults and crews that we do not, so a person decides."""

    @property
    def mode(self) -> Mode:
        return "off" if self.stood_down else self._memory.mode

    def take(self, request: Request) -> None:
        state, answers = self._state, self._memory.requests
        if request.retained:
            ok, text = False, "a retained request is never taken"
        elif request.id in answers:
            ok, text = answers[request.id]
        elif abs(state.now - request.ts) > min(state.control.stale_after, OLDEST_S):
            ok, text = False, "its ts is missing or too far from the controller's clock"
        else:
            ok, text = answers[request.id] = self._try(request)
            if len(answers) > REMEMBERED:
                del answers[next(iter(answers))]
            state.touch()
        about = {key: value for key in ("mode", "plan", "element") if (value := getattr(request, key))}
        state.log("request.answered", request=request.id, action=request.action, **about, ok=ok, text=text)
        state.outputs.append(Answer(request.id, ok, text, state.now))

    def _try(self, request: Request) -> tuple[bool, str]:
        try:
            match request.action:
                case "mode":
                    return True, self._set_mode(request.mode)
                case "approve":
                    return True, self._approve(request.plan)
                case "release":
                    return True, self._release(self._element(request.element))
                case "reset":
                    return True, self._reset(self._element(request.element))
                case "return":
                    return True, self._begin_return()
            raise Refusal("the action must be mode, approve, release, reset or return")
        except Refusal as refusal:
            return False, str(refusal)

    def _element(self, name: str | None) -> str:
        if not name:
            raise Refusal("it needs an element")
        if name not in self._state.feeder.block_of and name not in self._state.strangers:
            raise Refusal(f"the feeder has no element {name}{hint(name, self._state.feeder.block_of)}")
        return name

    def _set_mode(self, wanted: str | None) -> str:
        mode = next((mode for mode in MODES if mode == wanted), None)
        if mode is None:
            raise Refusal("the mode must be off, advisory or automatic")
        if self.rival is not None and mode != "off":
            raise Refusal(f"another controller runs this site: {self.rival}")
        was = self.mode
        self._memory.mode, self.stood_down = mode, self.rival is not None
        if mode != was:
            self._state.log("mode.changed", mode=mode, was=was)
            self._cycles.end_approval("the mode has changed")
            self._cycles.want("change of mode")
            if mode != "automatic":
                self._sequencer.abandon(f"the mode is now {mode}")
            if mode == "off":
                self._return.end("the mode is now off")
        return f"the mode is {mode}"

    def _approve(self, plan: str | None) -> str:
        cycles = self._cycles
        if self.mode != "advisory":
            raise Refusal(f"the mode is {self.mode}, and only advisory takes approvals")
        if not plan:
            raise Refusal("it needs the id of a plan")
        if cycles.approval and cycles.approval.plan == plan:
            return f"plan {plan} is already approved"
        self._watch.look()
        if cycles.shown is None or not cycles.awaiting_approval:
            raise Refusal(f"plan {plan} is not awaiting approval, and no other is")
        if cycles.shown.cycle.id != plan:
            raise Refusal(f"plan {plan} is stale: the plan is now {cycles.shown.cycle.id}")
        cycles.approve(cycles.shown)
        return f"plan {plan} is approved"

    def _release(self, element: str) -> str:
        """One thing at a time, the narrowest first: anything else on the section needs its own request."""
        state, memory = self._state, self._memory
        block = state.feeder.block_of.get(element, -1)
        over = [device for device, hold in memory.holds.items() if block in state.grid.blocks(hold.blocks)]
        if over or element in memory.holds:
            device = (
                element if element in memory.holds else min(over, key=lambda d: len(memory.holds[d].blocks))
            )
            self._watch.lift(device, "operator")
            text = f"released the hold behind {device}"
        elif element in memory.tags:
            self._faults.tag(element, False, "operator")
            _outdate(memory.tag_reports, element)
            return f"lifted the tag on {element}"
        elif block in state.grid.spare:
            memory.released.add(state.feeder.blocks[block].name)
            state.touch()
            text = f"{element} may be energised"
        else:
            raise Refusal(f"{element} is neither held nor tagged")
        memory.outage = True
        still = state.picture.held.get(block)
        return f"{text}; {element} is still held: {still}" if still else text

    def _reset(self, element: str) -> str:
        """A device's own trouble comes first, so that resetting a switch never clears the fault beside it."""
        state, memory = self._state, self._memory
        if state.strangers.pop(element, None):
            return f"forgot the report on {element}"
        if element in memory.given_up or element in memory.unit_trips or element in self._sequencer.refused:
            memory.given_up.pop(element, None)
            memory.unit_trips.pop(element, None)
            if intent := memory.intents.get(element):
                intent.tries = 0
            self._cycles.forgive()
            return f"{element} is back in service"
        if element in state.picture.lockouts - memory.explained:
            memory.explained.add(element)
            return f"the lockout of {element} is accepted"
        if element in memory.by_others:
            memory.by_others.remove(element)
            return f"the position of {element} is accepted"
        if element in state.feeder.switches and element not in memory.faults:
            raise Refusal(f"{element} is in service; to clear a fault, name the fault as the status does")
        if cleared := self._faults.clear(element, "operator", math.inf):
            _outdate(memory.fault_reports, element)
            return f"cleared the fault at {', '.join(cleared)}"
        raise Refusal(f"{element} is neither faulted nor given up")

    def _begin_return(self) -> str:
        if self.mode == "off":
            raise Refusal("the mode is off")
        if not self._memory.returning:
            if obstacle := self._return.obstacle():
                raise Refusal(obstacle)
            self._return.begin("operator")
            self._cycles.want("return")
        return "returning to normal" + (": approve its plan" if self.mode == "advisory" else "")


def _outdate(stamps: dict[str, float], element: str) -> None:
    """So that the retained report which the operator has overruled does not come back at the next connect."""
    if element in stamps:
        stamps[element] = math.nextafter(stamps[element], math.inf)
