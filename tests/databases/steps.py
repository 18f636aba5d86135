"""Stopping a process before any one of its durable steps, in Troth or in a database."""

import functools
import itertools

import psycopg
import pymysql

import troth

DURABLE = {
    troth.Batch: ["commit"],
    troth.Transaction: ["commit", "prepare"],
    troth.Database: ["run", "commit_prepared", "rollback_prepared"],
    psycopg.Connection: ["commit", "tpc_prepare", "tpc_commit", "tpc_rollback"],
    pymysql.Connection: ["commit", "query"],
}
XA_STEPS = ("xa prepare", "xa commit", "xa rollback")


def before_each_step(act, patch=setattr):
    """Calls `act` with the number of each step, from one."""
    numbers = itertools.count(1)

    def wrap(method):
        @functools.wraps(method)
        def wrapper(self, *args, **kwargs):
            if method.__name__ != "query" or args[0].startswith(XA_STEPS):
                act(next(numbers))
            return method(self, *args, **kwargs)

        return wrapper

    for kind, names in DURABLE.items():
        for name in names:
            patch(kind, name, wrap(getattr(kind, name)))
