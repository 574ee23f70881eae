import math

from ssr.adapters.daemon.election import HEARTBEAT_S, SILENCE_S, Election, Role, Status


class Site:
    """Controllers and a broker's retained status, in virtual time."""

    def __init__(self):
        self.now, self.retained, self.online = 0.0, None, []

    def join(self, controller, run, clock_s=0.0):
        election = Election(controller, run)
        election.clock_s, election.sent = clock_s, -math.inf
        return self.connect(election)

    def connect(self, election):
        self.online.append(election)
        election.connected(self.now)
        if self.retained:
            election.heard(self.retained, True, self.now)
        return election

    def drop(self, election):
        self.online.remove(election)
        election.disconnected()

    def publish(self, status):
        self.retained = status
        for election in self.online:
            if election.heard(status, False, self.now):
                election.sent = -math.inf

    def run(self, seconds):
        for _ in range(round(seconds * 10)):
            self.now += 0.1
            for each in self.online:
                each.turn(self.now, self.now + each.clock_s)
            for each in [e for e in self.online if e.speaks and self.now - e.sent >= HEARTBEAT_S]:
                each.sent = self.now
                self.publish(Status(True, each.controller, each.run, each.since or math.inf))
            assert sum(each.role is Role.IN_CHARGE for each in self.online) <= 1


def running():
    site = Site()
    first = site.join("a", "run1")
    site.run(2)
    assert first.role is Role.IN_CHARGE
    return site, first


def test_the_later_stands_by_even_if_its_clock_is_behind():
    site, first = running()
    second = site.join("b", "run0", clock_s=-3600)
    site.run(30)
    assert (first.role, second.role, second.rival) == (Role.IN_CHARGE, Role.STANDBY, "a")


def test_of_two_that_start_together_one_gives_way():
    site = Site()
    both = site.join("a", "run1"), site.join("b", "run2")
    site.run(2)
    assert {each.role for each in both} == {Role.IN_CHARGE, Role.STANDBY}


def test_a_restart_is_not_misled_by_its_own_status_nor_by_a_will_that_comes_late():
    site, first = running()
    site.drop(first)
    again = site.join("a", "run2")
    site.run(1)
    assert again.role is Role.IN_CHARGE
    site.publish(Status(False, "a", "run1", -math.inf))
    site.run(0.1)
    assert (again.role, site.retained.online) == (Role.IN_CHARGE, True)


def test_a_copy_of_the_state_directory_is_still_a_rival():
    site, first = running()
    clone = site.join("a", "run2")
    site.run(2)
    assert (first.role, clone.role) == (Role.IN_CHARGE, Role.STANDBY)


def test_the_retained_status_of_a_dead_stranger_only_delays():
    site, first = running()
    site.drop(first)
    second = site.join("b", "run2")
    site.run(SILENCE_S - 1)
    assert second.role is Role.LISTENING
    site.run(2)
    assert (second.role, second.rival) == (Role.IN_CHARGE, "")


def test_a_restart_of_the_broker_changes_nothing_whoever_is_back_first():
    site, first = running()
    second = site.join("b", "run2")
    site.run(2)
    site.drop(first)
    site.drop(second)
    site.retained = None
    site.connect(second)
    site.run(3)
    site.connect(first)
    site.run(10)
    assert (first.role, second.role) == (Role.IN_CHARGE, Role.STANDBY)


def test_a_standby_hands_the_site_back_to_a_restarted_controller_unless_an_operator_has_chosen_it():
    for chosen in (False, True):
        site, first = running()
        second = site.join("b", "run2")
        site.run(2)
        site.drop(first)
        site.run(SILENCE_S + 1)
        assert second.role is Role.IN_CHARGE
        if chosen:
            second.take_charge(site.now)
        site.run(2)
        again = site.join("a", "run3")
        site.run(2)
        assert (second if chosen else again).role is Role.IN_CHARGE
        assert (again if chosen else second).role is Role.STANDBY


def test_after_a_stall_it_asks_again_before_commanding():
    site, first = running()
    first.turn(site.now + 60, site.now + 60)
    assert first.role is Role.CLAIMING
