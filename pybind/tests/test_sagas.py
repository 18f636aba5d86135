"""Sagas and TCC, with participants that need no server."""

import pickle
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

import troth
from troth.coordinator import GlobalAborted, InProgress, Rejected, Step
from waiting import until


class Died(BaseException):
    pass


@pytest.fixture
def co(troth_db):
    return troth.Coordinator(troth_db)


class Script:
    """Functions that note their calls, and raise what they are told to, once each."""

    def __init__(self, **errors):
        self.calls, self.keys, self.errors = [], {}, errors

    def __getattr__(self, name):
        def fn(call):
            self.calls.append(name)
            self.keys.setdefault(name.removeprefix("undo_"), set()).add(call.key)
            if self.errors.get(name):
                raise self.errors[name].pop(0)
            return [name, call.payload, sorted(call.results)]

        return fn

    def steps(self):
        return [
            Step(it, getattr(self, it), getattr(self, f"undo_{it}"), attempts=2) for it in "abc"
        ]


def recovered(co):
    until(lambda: not co.recover().unfinished)


def test_steps_get_the_payload_and_earlier_results_and_an_id_runs_once(co):
    script = Script(b=[OSError()])
    saga = co.saga("trip", script.steps())
    results = saga.run({"to": ("é",)}, id="order 1")
    assert results["c"] == ["c", {"to": ["é"]}, ["a", "b"]]
    assert saga.run({"to": ["é"]}, id="order 1") == results
    assert script.calls == ["a", "b", "b", "c"]
    assert len(set.union(*script.keys.values())) == 3
    with pytest.raises(troth.InvalidArgument, match="taken"):
        saga.run("another", id="order 1")


@pytest.mark.parametrize(
    ("errors", "calls"),
    [
        ([Rejected("no")], "a b c undo_b undo_a"),
        ([OSError(), Rejected("no")], "a b c c undo_c undo_b undo_a"),
        ([OSError(), OSError("no")], "a b c c undo_c undo_b undo_a"),
    ],
)
def test_a_failed_step_is_compensated_too_unless_it_says_that_it_did_nothing(co, errors, calls):
    cause, script = errors[-1], Script(c=list(errors))
    saga = co.saga("trip", script.steps())
    with pytest.raises(GlobalAborted, match=r"step c failed: \w+: no") as raised:
        saga.run(id="x")
    assert raised.value.__cause__ is cause and script.calls == calls.split()
    assert all(len(keys) == 1 for keys in script.keys.values())
    assert type(pickle.loads(pickle.dumps(raised.value))) is GlobalAborted
    with pytest.raises(GlobalAborted):
        saga.run(id="x")


def test_a_compensation_that_fails_holds_up_the_earlier_ones_and_is_retried_after_a_pause(co):
    script = Script(c=[Rejected()], undo_b=[OSError("down"), OSError("down")])
    with pytest.raises(GlobalAborted):
        co.saga("trip", script.steps()).run(id="x")
    status, began = co.status("x"), time.monotonic()
    assert (status.state, status.branches[1].error) == ("aborting", "OSError: down")
    recovered(co)
    assert script.calls[3:] == ["undo_b", "undo_b", "undo_b", "undo_a"]
    assert time.monotonic() - began >= 0.2


def test_only_a_worker_that_knows_the_saga_resumes_it_once_its_lease_is_over(co, troth_db):
    script = Script(b=[Died()])
    saga = co.saga("trip", script.steps(), timeout=1)
    with pytest.raises(Died):
        saga.run(id="x")
    with pytest.raises(InProgress):
        saga.run(id="x")
    time.sleep(1)
    assert troth.Coordinator(troth_db).recover().unfinished == 1
    assert co.recover().committed == 1
    assert script.calls == ["a", "b", "b", "c"] and list(saga.run(id="x")) == ["a", "b", "c"]


def test_an_owner_that_was_only_slow_gives_way(co):
    has_begun, may_end, script = threading.Event(), threading.Event(), Script()

    def slow_the_first_time(call):
        if not has_begun.is_set():
            has_begun.set()
            may_end.wait()
            raise Rejected

    saga = co.saga("trip", [Step("a", slow_the_first_time), Step("b", script.b)], timeout=0.1)
    with ThreadPoolExecutor(1) as owner:
        running = owner.submit(saga.run)
        has_begun.wait()
        recovered(co)
        may_end.set()
        assert list(running.result()) == ["a", "b"] and script.calls == ["b"]


def test_several_workers_share_submitted_sagas_and_run_each_once(co):
    script = Script()
    saga = co.saga("trip", script.steps())
    ids = [saga.submit(number) for number in range(20)]
    assert script.calls == []
    with ThreadPoolExecutor(4) as workers:
        assert sum(workers.map(lambda _: co.recover().committed, range(4))) >= 20
    assert sorted(script.calls) == sorted("abc" * 20)
    assert [status.id for status in co.transactions(finished=True)] == ids


def test_finished_records_expire_and_leave_nothing(troth_db):
    co = troth.Coordinator(troth_db, prefix="log/", keep_finished=0.2)
    co.saga("trip", [Step("a", lambda call: call.payload)]).run(b"\xff", id="x")
    assert co.status("x").payload == b"\xff"
    time.sleep(0.2)
    assert co.recover().expired == 1
    assert list(troth_db.scan()) == []


def test_bad_input_is_refused_before_anything_is_logged(co, troth_db):
    async def later(call):
        pass

    saga = co.saga("trip", Script().steps())
    for error, attempt in [
        (TypeError, lambda: saga.run({1, 2})),
        (TypeError, lambda: saga.run(float("nan"))),
        (TypeError, lambda: saga.run(id=7)),
        (TypeError, lambda: Step("a", later)),
        (TypeError, lambda: co.resource("r", "postgresql://")),
        (troth.LimitExceeded, lambda: saga.run("x" * 2**20)),
        (troth.LimitExceeded, lambda: saga.run(id="x" * 129)),
        (troth.InvalidArgument, lambda: saga.run(id="a\nb")),
        (troth.InvalidArgument, lambda: co.saga("trip", Script().steps())),
        (troth.InvalidArgument, lambda: co.saga("empty", [])),
        (troth.InvalidArgument, lambda: co.saga("s", [Step("a", id, resource="nowhere")])),
        (troth.InvalidArgument, lambda: co.xa(timeout=0)),
    ]:
        with pytest.raises(error):
            attempt()
    assert list(troth_db.scan()) == []


def test_results_that_outgrow_the_record_fail_their_step(co):
    steps = [Step(str(number), lambda call: "x" * 1_000_000, attempts=1) for number in range(4)]
    with pytest.raises(GlobalAborted, match="step 3 failed: LimitExceeded"):
        co.saga("large", steps).run()


def participants(co, script):
    for name in "ab":
        confirm, cancel = getattr(script, f"confirm_{name}"), getattr(script, f"undo_{name}")
        co.participant(name, try_=getattr(script, name), confirm=confirm, cancel=cancel)


def test_a_confirm_that_fails_is_left_to_a_worker(co):
    participants(co, script := Script(confirm_a=[OSError()]))
    with co.tcc() as g:
        assert g.try_("a", 1) == ["a", 1, []]
        g.try_("b")
    assert co.status(g.id).state == "committing"
    recovered(co)
    assert script.calls == ["a", "b", "confirm_a", "confirm_b", "confirm_a"]


def test_a_failed_try_cancels_all_even_if_its_error_is_swallowed(co, troth_db):
    participants(co, script := Script(b=[OSError("sold out")]))
    with pytest.raises(GlobalAborted, match="sold out"), co.tcc() as g:
        g.try_("a")
        g.tx.put("sold", "1")
        with pytest.raises(OSError):
            g.try_("b")
    assert script.calls == ["a", "b", "undo_b", "undo_a"] and troth_db.get("sold") is None


def test_a_step_that_is_rejected_when_it_is_resumed_may_have_run_before(co):
    script = Script(a=[Died(), Rejected(), Rejected()])
    saga = co.saga("trip", script.steps(), timeout=0.01)
    with pytest.raises(Died):
        saga.run()
    recovered(co)
    saga.submit()
    recovered(co)
    assert script.calls == ["a", "a", "undo_a", "a"]


def test_two_logs_give_the_same_id_different_keys(co, troth_db):
    script = Script()
    for each in [co, troth.Coordinator(troth_db, prefix="another/")]:
        each.saga("trip", script.steps()).run(id="order 1")
    assert len(script.keys["a"]) == 2


def test_resolving_one_compensation_leaves_the_others_to_run(co):
    script = Script(c=[Rejected()], undo_b=[OSError()])
    with pytest.raises(GlobalAborted):
        co.saga("trip", script.steps()).run(id="x")
    assert co.resolve("x").state == "aborting"
    with pytest.raises(troth.InvalidArgument, match="no branch of x has failed"):
        co.resolve("x")
    assert co.recover().aborted == 1 and script.calls[3:] == ["undo_b", "undo_a"]


def test_a_function_that_only_gives_a_coroutine_has_not_run(co):
    async def later(call):
        pass

    co.participant("p", try_=bool, confirm=lambda call: later(call), cancel=bool)
    with co.tcc() as g:
        g.try_("p")
    assert "async def" in co.status(g.id).branches[0].error


def test_a_resource_that_is_gone_holds_up_the_expiry_of_nothing_else(troth_db):
    co = troth.Coordinator(troth_db, keep_finished=1)
    co.resource("gone", lambda: 1 / 0)
    with pytest.raises(GlobalAborted):
        co.saga("one", [Step("a", bool, resource="gone", attempts=1)]).run(id="x")
    co.resolve("x")
    co.saga("two", [Step("a", bool)]).run()
    time.sleep(1)
    assert co.recover().expired >= 1
    time.sleep(1)
    co.recover()
    assert list(co.transactions(finished=True)) == []


def test_a_step_that_always_outlasts_its_lease_still_ends(co):
    saga = co.saga("slow", [Step("a", lambda call: time.sleep(0.3))], timeout=0.05)
    id, deadline = saga.submit(), time.monotonic() + 30

    def work(_):
        while co.status(id).state == "active" and time.monotonic() < deadline:
            co.recover()
            time.sleep(0.01)

    with ThreadPoolExecutor(3) as workers:
        list(workers.map(work, range(3)))
    assert time.monotonic() < deadline and co.status(id).state == "committed"
