"""Accounts and transfers over HTTP, with FastAPI and `troth.aio`.

    pip install fastapi uvicorn
    troth dev &
    uvicorn --app-dir examples service:app

It connects to `TROTH_URL`. The caller names each transfer, so it can repeat a request whose answer
it missed, and the money still moves once.
"""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Annotated

from fastapi import Depends, FastAPI, HTTPException, Request
from fastapi.responses import JSONResponse
from pydantic import BaseModel, Field

import troth.aio
from troth import pack

MOST_MONEY = 10**12


class Account(BaseModel):
    name: str = Field(min_length=1, max_length=100)
    balance: int = Field(ge=0, le=MOST_MONEY)


class Transfer(BaseModel):
    source: str = Field(max_length=100)
    target: str = Field(max_length=100)
    amount: int = Field(gt=0, le=MOST_MONEY)


@asynccontextmanager
async def lifespan(app: FastAPI) -> AsyncIterator[None]:
    async with await troth.aio.connect() as app.state.db:
        yield


async def database(request: Request) -> troth.aio.Database:
    db: troth.aio.Database = request.app.state.db
    return db


app = FastAPI(title="Bank", lifespan=lifespan)
Database = Annotated[troth.aio.Database, Depends(database)]


@app.exception_handler(troth.Unavailable)
@app.exception_handler(troth.CommitUnknown)
async def ask_again(request: Request, error: Exception) -> JSONResponse:
    return JSONResponse({"detail": "the store is unavailable; repeat the request"}, 503)


@app.post("/accounts", status_code=201)
async def open_account(account: Account, db: Database) -> None:
    try:
        await db.insert(pack(("account", account.name)), str(account.balance))
    except troth.KeyExists:
        raise HTTPException(409, "the name is taken") from None


@app.get("/accounts")
async def balances(db: Database) -> dict[str, int]:
    rows = db.scan(*troth.prefix_range(("account",)))
    return {troth.unpack(key)[1]: int(balance) async for key, balance in rows}


@app.put("/transfers/{name}", status_code=204)
async def make_transfer(name: str, transfer: Transfer, db: Database) -> None:
    receipt, terms = pack(("transfer", name)), transfer.model_dump_json().encode()
    source, target = pack(("account", transfer.source)), pack(("account", transfer.target))

    async def move(tx: troth.aio.Transaction) -> None:
        earlier, *accounts = await tx.get_many([receipt, source, target], lock="update")
        if earlier == terms:
            return
        if earlier is not None:
            raise HTTPException(409, "another transfer has this name")
        if None in accounts:
            raise HTTPException(404, "no such account")
        if await tx.add(source, -transfer.amount) < 0:
            raise HTTPException(409, "insufficient funds")
        await tx.add(target, transfer.amount)
        await tx.put(receipt, terms)

    await db.run(move)
