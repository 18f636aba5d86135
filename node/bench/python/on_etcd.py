"""The workloads on etcd, with a connection to its leader for each task."""

import sys
from pathlib import Path

import grpc

from subject import SCANNED_ROWS, Subject

# Where grpc looks for the file to compile.
sys.path.append(str(Path(__file__).parents[1] / "etcd"))
pb, services = grpc.protos_and_services("etcd.proto")
Operation, Compare = pb.TxnRequest.Operation, pb.TxnRequest.Compare


class OnEtcd:
    def __init__(self, address: str) -> None:
        own_connection = [("grpc.use_local_subchannel_pool", 1), ("grpc.enable_http_proxy", 0)]
        self.kv = services.KVStub(grpc.aio.insecure_channel(address, own_connection))

    @classmethod
    async def connect(cls, address: str, count: int) -> list[Subject]:
        return [cls(address) for _ in range(count)]

    async def get(self, item: int) -> bytes | None:
        rows = (await self.kv.Range(pb.RangeRequest(key=b"item/%09d" % item))).rows
        return bytes(rows[0].value) if rows else None

    async def put(self, item: int, value: bytes) -> None:
        await self.kv.Put(pb.PutRequest(key=b"item/%09d" % item, value=value))

    async def transfer(self, source: int, target: int) -> None:
        await self.change({b"account/%09d" % source: -1, b"account/%09d" % target: 1})

    async def add(self) -> None:
        await self.change({b"counter": 1})

    async def scan(self, first: int) -> int:
        start, end = b"item/%09d" % first, b"item/%09d" % (first + SCANNED_ROWS)
        return len((await self.kv.Range(pb.RangeRequest(key=start, range_end=end))).rows)

    async def change(self, changes: dict[bytes, int]) -> None:
        """Adds to each key, unless one has changed since it was read. A failure reads again."""
        reads = [Operation(range=pb.RangeRequest(key=key)) for key in changes]
        answer = await self.kv.Txn(pb.TxnRequest(success=reads))
        while True:
            attempt = pb.TxnRequest(failure=reads)
            for row in (output.range.rows[0] for output in answer.outputs):
                attempt.compare.add(target=Compare.MOD, key=row.key, mod_revision=row.mod_revision)
                value = b"%d" % (int(row.value) + changes[row.key])
                attempt.success.add(put=pb.PutRequest(key=row.key, value=value))
            if (answer := await self.kv.Txn(attempt)).succeeded:
                return
