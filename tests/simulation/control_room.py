"""What people do once a seed's trouble is over. They know the truth, and do what the alarms ask."""

from ssr.config import field_events as events
from tests.simulation.progress import left_dark

ROUNDS = (2, 3, 5, 10, 20)
"""The steps between one look at the alarms and the next."""
ANSWERS = {"hold": "release", "fault": "reset", "given_up": "reset", "lockout": "reset", "withheld": "reset"}


def patrol(rig):
    """Crews withdraw, and an operator enters the true faults. Return what is left dark even then."""
    truth = rig.truth
    rig.inject(events.Clear())
    for alarm in rig.status["alarms"]:
        if alarm["kind"] == "fault":
            rig.ask("reset", element=alarm["element"])
    for name in truth.faults:
        rig.ask("fault", element=name)
    for steps in ROUNDS:
        _answer_alarms(rig)
        if rig.run(steps, lambda: not any(left_dark(rig, unaided=False))):
            return []
    return list(left_dark(rig, unaided=False))


def switch_by_hand(rig):
    """Do the hand switching that the plan asks for, one move at a time."""
    for _ in range(4):
        moves = (rig.referee.plan or {}).get("crew_actions") or [None]
        move = moves[0]
        if not move or move["device"] not in rig.truth.model.manual or rig.status["activity"] != "watching":
            return
        rig.crew_step(move["device"], move["action"])
        rig.settle(10, 2)


def mend(rig):
    """Crews put everything right. Return why the feeder does not come back, if it does not."""
    truth = rig.truth
    mended = [events.Clear(), *(events.Repair(element=name) for name in sorted(truth.faults))]
    mended += [events.Repair(element=name) for name in truth.model.fuses if name not in truth.closed]
    mended += [events.Manual(element=name, closed=True) for name in sorted(truth.open_poles)]
    mended += [events.Tag(element=name, tagged=False) for name in sorted(truth.tags)]
    mended += [events.HotLine(element=name, on=False) for name in sorted(truth.hot_lines)]
    mended += [events.Local(element=name, local=False) for name in sorted(truth.local)]
    for event in (*mended, events.Supply(live=True)):
        rig.inject(event)
    if (truth.closed ^ truth.model.normally_closed).intersection(truth.model.manual):
        # The way back needs a crew too, which the cases cover.
        return [] if rig.settle(30, 3) else ["it never comes to rest"]

    def is_back():
        return truth.is_normal and truth.served_kw == truth.total_kw and not rig.status["alarms"]

    for steps in ROUNDS:
        if rig.run(steps, is_back):
            return []
        _answer_alarms(rig)
        rig.ask("return")
    moved, alarms = sorted(truth.closed ^ truth.model.normally_closed), rig.status["alarms"]
    return [f"it does not return to normal: {moved}, {[(one['kind'], one['element']) for one in alarms]}"]


def _answer_alarms(rig):
    truth = rig.truth
    faulted = {truth.section_of(name) for name in truth.faults}
    for name in truth.model.fuses:
        faulted |= set(truth.model.links[name].ends) if faulted & set(truth.model.links[name].ends) else set()
    for alarm in rig.status["alarms"]:
        is_real = alarm["kind"] == "fault" and truth.model.section_of.get(alarm["element"]) in faulted
        if alarm["kind"] in ANSWERS and not is_real:
            rig.ask(ANSWERS[alarm["kind"]], element=alarm["element"])
