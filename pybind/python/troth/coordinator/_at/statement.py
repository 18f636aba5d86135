"""Taking a statement apart, and refusing one that could not be undone.

sqlglot only says what the parts are and where they begin. What runs is always the application's
own text, cut at those places, with its values still bound.
"""

from __future__ import annotations

import functools
import itertools
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Literal

import sqlglot
from sqlglot import exp
from sqlglot.tokenizer_core import Token, TokenType

from troth.coordinator._errors import NotUndoable

_NUMBERED = re.compile(r"%\((troth_\d+)\)[sbt]|%%")
_STAND_IN = re.compile(r"(troth_\d+)__")
_RUN_BY_MYSQL = re.compile(r"/\*M?!")


@dataclass(frozen=True)
class Value:
    """One that an INSERT gives. It is `None` for NULL and DEFAULT."""

    parameter: str | None = None
    literal: str | int | None = None


@dataclass(frozen=True)
class Statement:
    kind: Literal["read", "locking read", "insert", "update", "delete"]
    sql: str
    table: tuple[str | None, str] = (None, "")
    source: str = ""
    """The table as the statement names it, with its alias."""
    head: str = ""
    """All before the filter; in a locking read, before FROM."""
    filter: str = ""
    """WHERE, ORDER BY and LIMIT."""
    order: str = ""
    tail: str = ""
    """RETURNING; in a locking read, all from FROM on."""
    has_limit: bool = False
    may_wait: bool = True
    columns: tuple[str, ...] = ()
    """In lower case, those that an UPDATE may set or an INSERT names."""
    calls: tuple[str, ...] = ()
    """In lower case, the words that may name a function."""
    rows: tuple[tuple[Value | None, ...], ...] | None = None
    """Those of a plain INSERT ... VALUES, with `None` for a value that has to be worked out."""


@functools.lru_cache(maxsize=256)
def parse(sql: str, dialect: str) -> Statement:
    """`sql` is as `number_parameters` returns it."""
    # Strings stand in for the placeholders. They are as long, so every part keeps its place.
    plain = _NUMBERED.sub(lambda found: f"'{found[1]}__'" if found[1] else "% ", sql)
    try:
        tokens = sqlglot.tokenize(plain, dialect)
        _check_comments(plain, tokens, dialect)
        while tokens and tokens[-1].token_type == TokenType.SEMICOLON:
            tokens.pop()
        if not tokens or any(token.token_type == TokenType.SEMICOLON for token in tokens):
            raise NotUndoable("AT takes one statement at a time")
        if tokens[0].text.lower() not in ("select", "with", "(", "insert", "update", "delete"):
            raise NotUndoable(f"AT cannot undo {tokens[0].text.upper()}")
        tree = sqlglot.parse_one(plain[: tokens[-1].end + 1], read=dialect)
    except sqlglot.errors.SqlglotError as error:
        cause = str(error).splitlines()[0]
        raise NotUndoable(f"AT cannot undo a statement that it cannot parse: {cause}") from None
    statement = _Parts(sql[: tokens[-1].end + 1], tokens, tree, dialect).statement()
    calls = {
        word.text.lower()
        for word, following in itertools.pairwise(tokens)
        if word.token_type in (TokenType.VAR, TokenType.IDENTIFIER)
        and following.token_type == TokenType.L_PAREN
    }
    return replace(statement, calls=tuple(calls - {statement.table[1].lower()}))


def _check_comments(sql: str, tokens: list[Token], dialect: str) -> None:
    starts = [token.start for token in tokens] + [len(sql)]
    ends = [0] + [token.end + 1 for token in tokens]
    gaps = (sql[end:start] for end, start in zip(ends, starts, strict=True))
    if dialect == "mysql" and any(map(_RUN_BY_MYSQL.search, gaps)):
        raise NotUndoable("AT cannot undo a statement with a comment that runs, such as /*!")


class _Parts:
    def __init__(self, sql: str, tokens: list[Token], tree: Any, dialect: str) -> None:
        self.sql, self.tree, self.dialect = sql, tree, dialect
        self.outer = list(_outside_parentheses(tokens))

    def statement(self) -> Statement:
        tree = self.tree
        inner = (node for node in tree.walk() if node is not tree)
        if any(isinstance(node, (exp.DML, exp.Into)) for node in inner):
            raise NotUndoable("AT cannot undo a write inside another statement")
        if isinstance(tree, exp.Query):
            return self.locking_read() if tree.find(exp.Lock) else Statement("read", self.sql)
        if tree.args.get("with_"):
            raise NotUndoable("AT cannot undo a write that begins with WITH; use a subquery")
        if isinstance(tree, exp.Insert):
            return self.insert()
        if isinstance(tree, (exp.Update, exp.Delete)):
            return self.change()
        raise NotUndoable("AT can undo only INSERT, UPDATE and DELETE")

    def locking_read(self) -> Statement:
        tree: Any = self.tree
        is_plain = isinstance(tree, exp.Select) and not any(
            tree.args.get(part) for part in ("joins", "group", "distinct", "with_", "having")
        )
        is_plain = is_plain and all(lock.parent is tree for lock in tree.find_all(exp.Lock))
        sums = (it for column in tree.expressions for it in column.find_all(exp.AggFunc))
        if (
            not is_plain
            or not tree.args.get("from_")
            or any(it.parent_select is tree for it in sums)
        ):
            raise NotUndoable("in AT, a locking SELECT must return rows of one table")
        # False for SKIP LOCKED, and True for NOWAIT.
        waits = [lock.args.get("wait") for lock in tree.find_all(exp.Lock)]
        if False in waits:
            raise NotUndoable("AT cannot skip the rows that have global locks")
        start = self.start_of(TokenType.FROM)
        table = self.table(tree.args["from_"].this)
        return Statement(
            "locking read",
            self.sql,
            table,
            head=self.sql[:start],
            tail=self.sql[start:],
            may_wait=True not in waits,
        )

    def insert(self) -> Statement:
        tree = self.tree
        # Even one that does nothing relies on a row that may yet be undone.
        if tree.args.get("conflict") or tree.args.get("ignore"):
            raise NotUndoable("AT cannot undo an upsert; use a locking SELECT, and then write")
        target, columns = tree.this, ()
        if isinstance(target, exp.Schema):
            target, columns = target.this, tuple(it.name.lower() for it in target.expressions)
        rows = None
        if isinstance(tree.expression, exp.Values):
            rows = tuple(tuple(map(_value, row.expressions)) for row in tree.expression.expressions)
        end = self.start_of(TokenType.RETURNING)
        return Statement(
            "insert",
            self.sql,
            self.table(target),
            head=self.sql[:end],
            tail=self.sql[end:],
            columns=columns,
            rows=rows,
        )

    def change(self) -> Statement:
        tree, sql = self.tree, self.sql
        if any(tree.args.get(part) for part in ("from_", "using", "tables")):
            raise NotUndoable("AT cannot undo a write that joins tables; use a subquery")
        end = self.start_of(TokenType.RETURNING)
        limit = min(self.start_of(TokenType.LIMIT), end)
        order = min(self.start_of(TokenType.ORDER_BY), limit)
        where = min(self.start_of(TokenType.WHERE), order)
        is_update = isinstance(tree, exp.Update)
        if is_update:
            source = sql[self.outer[0].end + 1 : self.start_of(TokenType.SET)]
        else:
            source = sql[self.start_of(TokenType.FROM) + len("from") : where]
        names = (name for it in tree.expressions for name in it.this.find_all(exp.Identifier))
        return Statement(
            "update" if is_update else "delete",
            sql,
            self.table(tree.this),
            source=source,
            head=sql[:where],
            filter=sql[where:end],
            order=sql[order:limit],
            tail=sql[end:],
            has_limit=limit < end,
            columns=tuple(name.name.lower() for name in names),
        )

    def table(self, node: Any) -> tuple[str | None, str]:
        if not isinstance(node, exp.Table) or node.args.get("joins") or not node.name:
            raise NotUndoable("AT can only write to, or lock rows of, one table at a time")

        def name(identifier: Any) -> str:
            folds = self.dialect == "postgres" and not identifier.args.get("quoted")
            # The stand-in for a percent sign has a space after it.
            text: str = identifier.name.replace("% ", "%")
            return re.sub("[A-Z]+", lambda found: found[0].lower(), text) if folds else text

        return name(node.args["db"]) if node.args.get("db") else None, name(node.this)

    def start_of(self, kind: TokenType) -> int:
        """Return where a clause begins, or else where the statement ends."""
        for before, token in itertools.pairwise(self.outer):
            is_word = before.token_type in (TokenType.DOT, TokenType.DISTINCT, TokenType.ALIAS)
            if token.token_type == kind and not is_word:
                return token.start
        return len(self.sql)


def _outside_parentheses(tokens: list[Token]) -> Iterator[Token]:
    depth = 0
    for token in tokens:
        depth -= token.token_type == TokenType.R_PAREN
        if depth == 0:
            yield token
        depth += token.token_type == TokenType.L_PAREN


def _value(node: Any) -> Value | None:
    if node.is_string and (found := _STAND_IN.fullmatch(node.name)):
        return Value(parameter=found[1])
    if isinstance(node, exp.Null) or (node.name.lower() == "default" and not node.is_string):
        return Value()
    if node.is_int:
        return Value(literal=int(node.to_py()))
    return Value(literal=node.name.replace("% ", "%")) if node.is_string else None
