"""A full disk under an embedded database, and under one node of three."""

import contextlib
import errno
import itertools
import random
import shutil

import pytest

import troth
from cluster import Cluster
from namespaces import run
from waiting import until

MIB = 1 << 20
# The least on which a node can keep its reserve.
DISK_BYTES = 128 * MIB
VALUE_BYTES = MIB // 4
LONG_KEY_BYTES = 16_000


class Disk:
    def __init__(self, path):
        self.path, self.other_file = path, path / "other-file"
        path.mkdir()
        run("mount", "--types=tmpfs", f"--options=size={DISK_BYTES}", "tmpfs", path)

    def fill_with_another_file(self):
        with open(self.other_file, "ab", buffering=0) as file, pytest.raises(OSError) as raised:
            for _ in range(2 * DISK_BYTES // MIB):
                file.write(bytes(MIB))
        assert raised.value.errno == errno.ENOSPC

    def grow(self):
        run("mount", f"--options=remount,size={4 * DISK_BYTES}", self.path)


class Embedded:
    def __init__(self, folder):
        self.folder = folder
        self.db = troth.open(folder)

    def restart(self):
        self.db.close()
        self.db = troth.open(self.folder)

    # A test cannot kill its own process.
    crash = restart

    def rely_on_the_small_disk(self):
        self.restart()


class OneOfThree:
    def __init__(self, cluster):
        self.cluster, self.node = cluster, cluster.nodes[0]
        self.db = troth.connect(cluster.url)

    def restart(self):
        self.node.terminate()
        self.node.start()
        self.cluster.settle()

    def crash(self):
        self.node.kill()
        self.node.start()
        self.cluster.settle()

    def rely_on_the_small_disk(self):
        """Leaves no majority without that node, once its replicas are shown to match the rest."""
        self.node.command("verify")
        self.cluster.nodes[1].kill()


class Ledger:
    """Writes to a store, and knows what it must hold."""

    def __init__(self, store):
        self.store, self.keys, self.numbers = store, [], itertools.count()

    def write(self):
        """Returns whether the write was accepted."""
        key = b"row/%06d" % next(self.numbers)
        try:
            self.store.db.put(key, value_of(key))
        except troth.DiskFull:
            return False
        self.keys.append(key)
        return True

    def write_until_refused(self):
        writes = 2 * DISK_BYTES // VALUE_BYTES
        assert not all(self.write() for _ in range(writes)), "twice the disk was accepted"

    def delete_oldest(self):
        self.store.db.delete(self.keys.pop(0))

    def delete_oldest_range(self, count):
        self.store.db.delete_range(self.keys[0], self.keys[count])
        del self.keys[:count]

    def check(self):
        rows = [(key, value == value_of(key)) for key, value in self.store.db.scan()]
        assert rows == [(key, True) for key in self.keys]
        assert self.store.db.get(self.keys[-1]) == value_of(self.keys[-1])


def value_of(key):
    return random.Random(key).randbytes(VALUE_BYTES)


@pytest.fixture
def disk(tmp_path):
    disk = Disk(tmp_path / "disk")
    yield disk
    run("umount", "--lazy", disk.path)


@pytest.fixture(params=["embedded", "one of three"])
def store(request, disk, tmp_path):
    if request.param == "embedded":
        store = Embedded(disk.path / "data")
        yield store
        store.db.close()
    else:
        cluster = Cluster(tmp_path)
        cluster.nodes[0].data = disk.path / "data"
        with cluster:
            store = OneOfThree(cluster)
            with store.db:
                yield store
        for node in cluster.nodes[1:]:
            shutil.rmtree(node.data)


@pytest.fixture
def ledger(store):
    ledger = Ledger(store)
    assert all(ledger.write() for _ in range(16))
    return ledger


def live_with_a_full_disk(ledger):
    for restart in [ledger.store.crash, ledger.store.restart]:
        ledger.write_until_refused()
        ledger.delete_oldest()
        ledger.delete_oldest_range(2)
        ledger.check()
        restart()
    ledger.delete_oldest()
    ledger.check()
    # The deletions and the restarts may have made a little room.
    ledger.write_until_refused()


def resume(ledger):
    """Trimming the log makes room for a few writes before deleted data has gone, but not for 48."""
    for _ in range(48):
        until(ledger.write, "writes are accepted again", seconds=60)
    ledger.store.rely_on_the_small_disk()
    until(ledger.write, "the small disk takes a write")
    ledger.check()


def test_writes_resume_when_the_file_that_filled_the_disk_is_removed(disk, ledger):
    disk.fill_with_another_file()
    live_with_a_full_disk(ledger)
    disk.other_file.unlink()
    resume(ledger)


def test_writes_resume_when_a_disk_full_of_data_is_grown(disk, ledger):
    live_with_a_full_disk(ledger)
    disk.grow()
    resume(ledger)


def test_writes_resume_when_the_data_that_filled_the_disk_is_deleted(ledger):
    ledger.write_until_refused()
    ledger.delete_oldest_range(len(ledger.keys) - 4)
    resume(ledger)


def test_the_disk_can_be_filled_and_emptied_again_and_again(ledger):
    for _ in range(3):
        for _ in range(DISK_BYTES // 4 // VALUE_BYTES):
            until(ledger.write, "writes are accepted again", seconds=60)
        ledger.write_until_refused()
        ledger.delete_oldest_range(len(ledger.keys) - 4)
    resume(ledger)


def test_deleting_every_key_one_by_one_needs_no_room_for_their_values(ledger):
    ledger.write_until_refused()
    while len(ledger.keys) > 4:
        ledger.delete_oldest()
    ledger.store.restart()
    resume(ledger)


def test_the_log_is_trimmed_as_fast_as_deletions_fill_it(ledger):
    ledger.write_until_refused()
    while len(ledger.keys) > 4:
        ledger.delete_oldest()
    for number in range(DISK_BYTES // 2 // LONG_KEY_BYTES):
        ledger.store.db.delete(b"%d" % number + bytes(LONG_KEY_BYTES))
    resume(ledger)


def test_a_snapshot_gives_way_when_there_is_no_room_for_what_it_could_read(ledger):
    ledger.write_until_refused()
    db, first = ledger.store.db, ledger.keys[0]
    snapshot = db.snapshot()
    assert snapshot.get(first) == value_of(first)
    while len(ledger.keys) > 4:
        ledger.delete_oldest()
    # So many long keys that a checkpoint cannot be put off.
    for number in range(DISK_BYTES // 8 // LONG_KEY_BYTES):
        db.delete(b"%d" % number + bytes(LONG_KEY_BYTES))
    # A replica with a larger disk may be the one to answer.
    with contextlib.suppress(troth.SnapshotTooOld):
        assert snapshot.get(first) == value_of(first)
    snapshot.rollback()
    resume(ledger)


def test_the_changes_kept_for_a_watch_give_way(disk):
    def overwrite():
        with contextlib.suppress(troth.DiskFull):
            db.put("key", bytes(VALUE_BYTES))
            return True

    with troth.open(disk.path / "data") as db:
        watch = db.watch()
        for _ in range(DISK_BYTES // VALUE_BYTES):
            until(overwrite, "writes are accepted again", seconds=60)
        with pytest.raises(troth.SnapshotTooOld):
            watch.poll()
