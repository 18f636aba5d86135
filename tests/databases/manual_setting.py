"""The names that the manual of global transactions leaves to the reader's application."""

import sys

import sqlalchemy
from sqlalchemy import orm

ORDERS_DSN = sys.argv[1]
BANK_DSN = f"{ORDERS_DSN}?options=-csearch_path%3Dbank"
ORDERS_URL = ORDERS_DSN.replace(":", "+psycopg:", 1)
STOCK = {"host": "127.0.0.1", "port": int(sys.argv[2]), "user": "root", "database": "test"}
order_id, book_id, key = 16, 1, "the manual's key"


class Order(orm.declarative_base()):
    __tablename__ = "orders"
    id = sqlalchemy.Column(sqlalchemy.Integer, primary_key=True)


def succeed(_):
    return True


charge = take = reserve = ship = put_back = hold_funds = succeed
pay = refund = call_carrier = recall_parcel = ask_warehouse = succeed
