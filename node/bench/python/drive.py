"""Runs one workload from one asyncio process, and prints what it measured as JSON.

The benchmark has filled the store, and checks its books afterwards.
"""

import asyncio
import json
import random
import sys
import time

from on_etcd import OnEtcd
from on_postgres import OnPostgres
from on_troth import OnTroth
from subject import ACCOUNTS, HOT_ACCOUNTS, SCANNED_ROWS, VALUE_BYTES, Subject

CONNECT = {"troth": OnTroth.connect, "postgres": OnPostgres.connect, "etcd": OnEtcd.connect}


def ensure(is_right: bool, complaint: str) -> None:
    if not is_right:
        raise SystemExit(complaint)


async def call(client: Subject, workload: str, item: int, value: bytes) -> None:
    if workload == "get":
        ensure(len(await client.get(item) or b"") == VALUE_BYTES, "an item is gone")
    elif workload == "put":
        await client.put(item, value)
    elif workload == "add":
        await client.add()
    elif workload == "scan":
        ensure(await client.scan(item) == SCANNED_ROWS, "some items are gone")
    else:
        among = {"transfer": ACCOUNTS, "hot-transfer": HOT_ACCOUNTS}[workload]
        source = random.randrange(among)
        await client.transfer(source, (source + random.randrange(1, among)) % among)


async def measure(
    clients: list[Subject], workload: str, items: int, seconds: float
) -> dict[str, float]:
    value, latencies, began = random.randbytes(VALUE_BYTES), [], time.perf_counter()

    async def work(client: Subject) -> None:
        item, now = None, time.perf_counter()
        while item is None or now < began + seconds:
            item = random.randrange(items - 3 * SCANNED_ROWS)
            await call(client, workload, item, value)
            before, now = now, time.perf_counter()
            latencies.append(now - before)
        ensure(workload != "put" or await client.get(item) == value, "a write was lost")

    await asyncio.gather(*map(work, clients))
    count, elapsed = len(latencies), time.perf_counter() - began
    latencies.sort()
    return {
        "count": count,
        "per_second": count / elapsed,
        "median_ms": 1e3 * latencies[count // 2],
        "p99_ms": 1e3 * latencies[count * 99 // 100],
    }


async def main() -> None:
    system, address, workload, count, items, seconds = sys.argv[1:]
    clients = await CONNECT[system](address, int(count))
    await measure(clients, "get", int(items), float(seconds) / 10)
    print(json.dumps(await measure(clients, workload, int(items), float(seconds))))


if __name__ == "__main__":
    asyncio.run(main())
