"""The workloads on Troth. All the tasks share one `Database`."""

import troth.aio
from subject import SCANNED_ROWS, Subject


def key(table: str, row: int) -> str:
    return f"{'abc'[row % 3]}/{table}/{row:09}"


class OnTroth:
    def __init__(self, db: troth.aio.Database) -> None:
        self.db = db

    @classmethod
    async def connect(cls, url: str, count: int) -> list[Subject]:
        return [cls(await troth.aio.connect(url))] * count

    async def get(self, item: int) -> bytes | None:
        return await self.db.get(key("item", item))

    async def put(self, item: int, value: bytes) -> None:
        await self.db.put(key("item", item), value)

    async def transfer(self, source: int, target: int) -> None:
        accounts = [key("account", source), key("account", target)]

        async def pay(tx: troth.aio.Transaction) -> None:
            had, has = await tx.get_many(accounts, lock="update")
            await tx.put(accounts[0], b"%d" % (int(had or b"") - 1))
            await tx.put(accounts[1], b"%d" % (int(has or b"") + 1))

        await self.db.run(pay)

    async def add(self) -> None:
        await self.db.add("a/counter/", 1)

    async def scan(self, first: int) -> int:
        return len([row async for row in self.db.scan(key("item", first), limit=SCANNED_ROWS)])
