"""A workload that knows what the store must hold.

Tellers move money between accounts. Each transfer also writes a receipt, and adds one to its
teller's count. A teller learns the outcome of one transfer before it begins the next, so the
receipts, counts and balances are all known exactly. Auditors read while the tellers write.
"""

import collections
import contextlib
import random
import threading
from concurrent.futures import ThreadPoolExecutor

import troth

ACCOUNTS = [f"account/{number:02}" for number in range(12)]
OPENING_BALANCE = 1000
# Most transfers write to all three shards.
SPLIT_AT = ["account/06", "count/"]
# The load is light, so that it is the faults that cause elections.
PAUSE_SECONDS = 0.1
# Short, so that a fault of a few seconds leaves commits unknown.
TIMEOUT = 1
RESOLVE_SECONDS = 120

NOTHING_APPLIED = (troth.RetryableError, troth.LockTimeout, troth.Unavailable)
MODES = [{}, {"optimistic": True}, {"isolation": "repeatable_read"}]
# A batch is a single request, so a fault that it meets is likely to leave its outcome unknown.
BATCH_SHARE = 0.4


class Teller:
    def __init__(self, name, db, seed):
        self.name, self.db, self.random = name, db, random.Random(f"{seed} {name}")
        self.count_key = f"count/{name}"
        self.attempts = 0
        self.receipts = {}
        self.tally = collections.Counter()

    def receipt_key(self):
        return f"receipt/{self.name}/{self.attempts:07}"

    def step(self):
        self.attempts += 1
        source, target = self.random.sample(ACCOUNTS, 2)
        amount, key = self.random.randint(1, 100), self.receipt_key()
        receipt = f"{source} {target} {amount}"

        def transfer(tx):
            # A read and then a write, unlike `add`, shows a lock that failed to hold.
            balances = tx.get_many([source, target])
            tx.put(source, str(int(balances[0]) - amount))
            tx.put(target, str(int(balances[1]) + amount))
            tx.add(self.count_key, 1)
            tx.put(key, receipt)

        try:
            if self.random.random() < BATCH_SHARE:
                batch = self.db.batch().add(source, -amount).add(target, amount)
                batch.add(self.count_key, 1).put(key, receipt).commit()
            else:
                self.db.run(transfer, attempts=3, lock_timeout=2, **self.random.choice(MODES))
            outcome = "commits"
        except NOTHING_APPLIED:
            outcome = "failed"
        except troth.CommitUnknown as unknown:
            is_committed = unknown.resolve(timeout=RESOLVE_SECONDS)
            outcome = "unknown, then committed" if is_committed else "unknown, then aborted"
        self.tally[outcome] += 1
        if outcome in ("commits", "unknown, then committed"):
            self.receipts[key] = receipt


class Auditor:
    def __init__(self, db, tellers, seen, seed):
        self.db, self.tellers, self.random = db, tellers, random.Random(seed)
        # The highest count of each teller that any auditor has finished reading.
        self.seen = seen
        self.tally = collections.Counter()

    def step(self):
        with contextlib.suppress(*NOTHING_APPLIED, troth.SnapshotTooOld):
            self.random.choice([self.read_a_snapshot, self.read_one_key])()

    def read_a_snapshot(self):
        floors = {teller: self.floor(teller) for teller in self.tellers}
        with self.db.snapshot() as snapshot:
            balances = [int(value) for _, value in snapshot.scan(prefix="account/")]
            counts = snapshot.get_many([teller.count_key for teller in self.tellers])
        assert sum(balances) == len(ACCOUNTS) * OPENING_BALANCE, "a snapshot has the wrong total"
        for teller, count in zip(self.tellers, counts, strict=True):
            self.check_order(teller, floors[teller], count)
        self.tally["snapshots checked"] += 1

    def read_one_key(self):
        teller = self.random.choice(self.tellers)
        floor = self.floor(teller)
        self.check_order(teller, floor, self.db.get(teller.count_key))
        self.tally["single reads checked"] += 1

    def floor(self, teller):
        return max(len(teller.receipts), self.seen[teller])

    def check_order(self, teller, floor, value):
        count = int(value or 0)
        assert count >= floor, "a read missed a commit that was known before it began"
        assert count <= len(teller.receipts) + 1, "a read saw a commit that was never made"
        # A race between auditors can only lower this, which is safe.
        self.seen[teller] = max(self.seen[teller], count)


class Bank:
    def __init__(self, connect, seed):
        """Each worker calls `connect`, so that each has its own idea of who leads."""
        self.db = connect()
        self.db.put_many(dict.fromkeys(ACCOUNTS, str(OPENING_BALANCE)))
        self.tellers = [Teller(name, connect(timeout=TIMEOUT), seed) for name in "abc"]
        seen = collections.Counter()
        self.auditors = [
            Auditor(connect(timeout=TIMEOUT), self.tellers, seen, seed + n) for n in range(2)
        ]
        self.workers = self.tellers + self.auditors

    @contextlib.contextmanager
    def working(self):
        closing = threading.Event()

        def work(worker):
            while not closing.wait(PAUSE_SECONDS):
                worker.step()

        threads = ThreadPoolExecutor(len(self.workers))
        self.shifts = [threads.submit(work, worker) for worker in self.workers]
        try:
            yield
        finally:
            closing.set()
            # After a failure, a teller may be waiting for a cluster that will not come back.
            threads.shutdown(wait=False)
        for shift in self.shifts:
            shift.result()

    def check_workers(self):
        """Raises what any worker has found so far."""
        for shift in self.shifts:
            if shift.done():
                shift.result()

    def progress(self):
        """A number for each worker, which rises whenever it succeeds."""
        self.check_workers()
        commits = [len(teller.receipts) for teller in self.tellers]
        return commits + [auditor.tally.total() for auditor in self.auditors]

    def tally(self):
        return sum((worker.tally for worker in self.workers), collections.Counter())

    def check_books(self):
        """With no teller at work, the store must hold just what was acknowledged."""
        stored = {key.decode(): value.decode() for key, value in self.db.scan()}
        receipts = {key: text for teller in self.tellers for key, text in teller.receipts.items()}
        lost = sorted(key for key in receipts if stored.get(key) != receipts[key])
        assert not lost, "acknowledged transfers were lost"
        phantoms = [key for key in stored if key.startswith("receipt/") and key not in receipts]
        assert not phantoms, "failed transfers were applied"

        expected = dict.fromkeys(ACCOUNTS, OPENING_BALANCE)
        expected |= {teller.count_key: len(teller.receipts) for teller in self.tellers}
        for source, target, amount in map(str.split, receipts.values()):
            expected[source] -= int(amount)
            expected[target] += int(amount)
        numbers = {key: int(stored.get(key, 0)) for key in expected}
        assert numbers == expected, "a transfer was applied twice or in part"
