"""The workloads on PostgreSQL. asyncpg prepares each statement once for each connection."""

import asyncpg

from subject import SCANNED_ROWS, Subject

LOCK = "select * from accounts where id in ($1, $2) order by id for update"
PAY = """update accounts set balance = case id when $1 then $3::bigint else $4 end
         where id in ($1, $2)"""
SCAN = f"select * from items where id >= $1 order by id limit {SCANNED_ROWS}"


class OnPostgres:
    def __init__(self, connection: asyncpg.Connection) -> None:
        self.connection = connection

    @classmethod
    async def connect(cls, url: str, count: int) -> list[Subject]:
        return [cls(await asyncpg.connect(url, ssl=False)) for _ in range(count)]

    async def get(self, item: int) -> bytes | None:
        value: bytes | None
        value = await self.connection.fetchval("select value from items where id = $1", item)
        return value

    async def put(self, item: int, value: bytes) -> None:
        await self.connection.execute("update items set value = $2 where id = $1", item, value)

    async def transfer(self, source: int, target: int) -> None:
        async with self.connection.transaction():
            has = dict(await self.connection.fetch(LOCK, source, target))
            await self.connection.execute(PAY, source, target, has[source] - 1, has[target] + 1)

    async def add(self) -> None:
        await self.connection.fetchval(
            "update counter set sum = sum + 1 where id = 0 returning sum"
        )

    async def scan(self, first: int) -> int:
        return len(await self.connection.fetch(SCAN, first))
