"""An AT transaction, and its branches."""

from __future__ import annotations

import contextlib
import importlib.util
import time
from typing import TYPE_CHECKING, Any

from troth._errors import LockTimeout
from troth.coordinator import _barrier
from troth.coordinator._at import undo
from troth.coordinator._at.catalog import check_calls, describe_table
from troth.coordinator._at.connection import AtConnection, Result
from troth.coordinator._at.execution import execute, fetch
from troth.coordinator._at.locks import RowLocks
from troth.coordinator._at.placeholders import number_parameters
from troth.coordinator._at.table import Table
from troth.coordinator._block import Block
from troth.coordinator._call import BarrierHandler
from troth.coordinator._drivers.link import Link
from troth.coordinator._drivers.sql import SqlLink
from troth.coordinator._errors import OutOfOrder, UnfitResource
from troth.coordinator._log import Log
from troth.coordinator._machine import Machine
from troth.coordinator._record import Branch, Record
from troth.coordinator._resource import Resource, Resources

if TYPE_CHECKING:
    from troth.coordinator._at.statement import Statement


def _sql(link: Link) -> SqlLink:
    if not isinstance(link, SqlLink):
        raise UnfitResource(f"AT needs psycopg 3 or PyMySQL, and {link.name} is neither")
    return link


class AtHandler(BarrierHandler):
    def __init__(self, log: Log, resources: Resources) -> None:
        super().__init__(resources)
        self._log = log

    def settle(self, record: Record, number: int) -> None:
        locks, key = RowLocks(self._log, record, number), record.key_of(number)
        if record.commits:
            locks.release()
            self._drop_images(record, number)
        else:
            resource = self._resources[record.branches[number].name]
            _barrier.cancel_once(resource, key, lambda link: undo.restore(_sql(link), key))
            locks.release()

    def forget(self, record: Record, number: int) -> None:
        if record.branches[number].state == "waived":
            self._drop_images(record, number)
        super().forget(record, number)

    def _drop_images(self, record: Record, number: int) -> None:
        with self._resources[record.branches[number].name].borrow() as link:
            link.run(lambda: undo.drop(_sql(link), record.key_of(number)))


class AtTransaction(Block):
    """From `at`. Others can read what its statements write, before it ends."""

    def __init__(
        self, machine: Machine, resources: Resources, timeout: float, lock_timeout: float
    ) -> None:
        if importlib.util.find_spec("sqlglot") is None:
            raise ModuleNotFoundError("AT needs sqlglot; install troth[at]", name="sqlglot")
        super().__init__(machine, "at", timeout)
        self._resources = resources
        self._lock_timeout = lock_timeout
        self._branches: dict[str, _AtBranch] = {}

    def connection(self, name: str) -> AtConnection:
        """Return a connection to a resource, on which each statement is committed as it runs."""
        self._check_open()
        if name not in self._branches:
            self._branches[name] = _AtBranch(self, self._resources[name])
        return AtConnection(self._branches[name].run)

    def _let_go(self, *, in_doubt: bool) -> None:
        while self._branches:
            self._branches.popitem()[1].close()

    def _conclude(self) -> None:
        # Settling needs connections too.
        self._let_go(in_doubt=False)
        super()._conclude()


class _AtBranch:
    def __init__(self, owner: AtTransaction, resource: Resource) -> None:
        self._owner, self._resource = owner, resource
        link = resource.take()
        try:
            self._link = _sql(link)
            link.rollback()
            link.install(resource.tables, "troth_barrier")
            link.install(resource.tables, "troth_undo")
            [number] = owner._add(Branch("at", resource.name, resource=resource.name))
        except BaseException:
            link.discard()
            raise
        self._key = owner._record.key_of(number)
        self._locks = RowLocks(owner._machine.log, owner._record, number)
        self._tables: dict[tuple[str | None, str], Table] = {}
        self._saved = 0

    def close(self) -> None:
        self._resource.roll_back(self._link)

    def run(self, sql: str, parameters: list[Any]) -> Result:
        from troth.coordinator._at.statement import parse

        self._owner._check_open()
        numbered = [number_parameters(sql, each) for each in parameters]
        if not numbered:
            return Result([], rowcount=0)
        statement = parse(numbered[0][0], self._link.dialect)
        values = [each for _, each in numbered]
        if statement.kind == "read":
            return self._read(statement, values[-1])
        timeout = self._owner._lock_timeout if statement.may_wait else 0
        deadline = time.monotonic() + timeout
        while not isinstance(outcome := self._attempt(statement, values), Result):
            # It waits with no row locked in the database, where the holder may need to undo it.
            if not self._locks.wait(*outcome, deadline - time.monotonic()):
                raise LockTimeout(
                    f"a row of {statement.table[1]} is locked by global transaction {outcome[1]}, "
                    f"and was not free within {timeout:g} s"
                )
            self._owner._check_open()
        return outcome

    def _read(self, statement: Statement, values: dict[str, Any]) -> Result:
        try:
            self._link.set_autocommit(False)
            check_calls(self._link, statement.calls)
            return fetch(self._link, statement.sql, values)
        finally:
            self._roll_back()

    def _attempt(
        self, statement: Statement, values: list[dict[str, Any]]
    ) -> Result | tuple[bytes, str]:
        """Return the result, or else a row that another has, with its holder."""
        link = self._link
        try:
            link.begin()
            try:
                _barrier.begin_try(link, self._key, link.lock_entry(self._key))
            except OutOfOrder:
                raise self._owner._machine.log.reread(self._owner._record).refusal() from None
            if (table := self._tables.get(statement.table)) is None:
                table = self._tables[statement.table] = describe_table(link, *statement.table)
            check_calls(link, statement.calls)
            effects = [execute(table, statement, each) for each in values]
            rows = {self._locks.row(table, key) for effect in effects for key in effect.keys}
            if taken := self._locks.acquire(sorted(rows)):
                return taken
            for effect in (effect for effect in effects if effect.rows):
                self._saved += 1
                undo.save(link, self._key, self._saved, undo.Images.of(table, effect.rows))
            link.check_can_commit()
            self._commit()
        finally:
            self._roll_back()
        return effects[-1].result._replace(rowcount=sum(it.result.rowcount for it in effects))

    def _commit(self) -> None:
        try:
            self._link.commit()
        except BaseException as error:
            # It may have taken effect, so only an abort leaves things certain.
            self._owner._doom = error
            raise

    def _roll_back(self) -> None:
        with contextlib.suppress(self._link.error):
            self._link.rollback()
