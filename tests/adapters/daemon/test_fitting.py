import json

import pytest

from ssr.adapters.daemon.fitting import fitted

NAMES = [f"line.switch{number}" for number in range(300)]
STATUS = {
    "online": True,
    "detail": "Waiting. " * 50,
    "faults": NAMES[:2],
    "tags": NAMES[:3],
    "unknown": NAMES,
    "alarms": [
        {"kind": "broker", "text": "The broker " * 90},
        *({"kind": "stale", "text": n} for n in NAMES),
    ],
    "run": "abcd1234",
}
STEP = {"step": 1, "actions": [{"device": name, "action": "open"} for name in NAMES[:4]], "served": NAMES}
PLAN = {"id": "abcd1234-3", "status": "optimal", "steps": [STEP, dict(STEP), dict(STEP)], "later": NAMES}


def test_what_fits_is_left_as_it_is():
    assert fitted(PLAN, 10**6) == json.dumps(PLAN).encode()


@pytest.mark.parametrize("document", [STATUS, PLAN])
@pytest.mark.parametrize("room", [180, 250, 400, 660, 3000, 8000])
def test_it_fits_keeps_its_keys_and_names_each_one_that_was_cut(document, room):
    before = json.dumps(document)
    found = json.loads(payload := fitted(document, room))
    cut = set(found.pop("truncated"))
    assert (len(payload) <= room, found.keys(), json.dumps(document)) == (True, document.keys(), before)
    assert {key for key in found if found[key] != document[key]} - {"steps"} <= cut


def test_tags_faults_and_the_first_steps_actions_are_the_last_to_go():
    status, plan = (json.loads(fitted(document, 560)) for document in (STATUS, PLAN))
    assert (status["tags"], status["faults"], status["alarms"][0]["kind"]) == (NAMES[:3], NAMES[:2], "broker")
    assert plan["steps"][0]["actions"] == STEP["actions"]
