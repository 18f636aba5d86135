"""A bookstore: an atomic purchase, unique names, and a price index under a range lock.

python examples/bookstore.py
"""

import tempfile
from concurrent.futures import ThreadPoolExecutor

import troth
from troth import pack


class Refused(Exception):
    pass


def register(tx: troth.Transaction, name: str, balance: int) -> None:
    """Of two who want the same name, the second waits for the first and then gets KeyExists."""
    tx.insert(pack(("balance", name)), str(balance))


def stock(tx: troth.Transaction, title: str, price: int) -> None:
    """A book and its entry in the index change together, so the index is never out of date."""
    tx.insert(pack(("book", title)), pack((price,)))
    tx.put(pack(("price", price, title)), b"")


def purchase(tx: troth.Transaction, buyer: str, title: str) -> None:
    """The buyer pays, the shop is paid and the book ships: all three, or none."""
    book = tx.get(pack(("book", title)), lock="update")
    if book is None:
        raise Refused(f"{title} is sold out")
    (price,) = troth.unpack(book)
    tx.delete(pack(("book", title)))
    tx.delete(pack(("price", price, title)))
    tx.put(pack(("shipped", title)), buyer)
    tx.add(pack(("till",)), price)
    if tx.add(pack(("balance", buyer)), -price) < 0:
        raise Refused(f"{buyer} cannot afford {title}")  # Undoes all of the above.


def count_under(tx: troth.Transaction, price: int) -> int:
    """The lock covers the whole range, also the keys in it that do not exist yet."""
    return sum(1 for _ in tx.scan(pack(("price", 0)), pack(("price", price)), lock="share"))


def race_for_a_name(db: troth.Database) -> None:
    with ThreadPoolExecutor() as pool:
        tries = [pool.submit(db.transactional(register), "ann", 100) for _ in range(8)]
    refused = sum(isinstance(each.exception(), troth.KeyExists) for each in tries)
    print(f"Unique names: {len(tries) - refused} of {len(tries)} got the name.")


def race_for_a_book(db: troth.Database) -> None:
    db.transactional(register)("bob", 100)
    db.transactional(stock)("Emma", 40)
    buyers = ["ann", "bob"]
    with ThreadPoolExecutor() as pool:
        tries = [pool.submit(db.transactional(purchase), buyer, "Emma") for buyer in buyers]
    sold = sum(each.exception() is None for each in tries)
    keys = [pack(("till",)), *(pack(("balance", buyer)) for buyer in buyers)]
    till, *balances = (int(value or 0) for value in db.get_many(keys))
    print(
        f"Purchase: {sold} of {len(tries)} got the last copy; "
        f"the shop has {till}, the buyers {min(balances)} and {max(balances)}."
    )


def keep_out_a_phantom(db: troth.Database) -> None:
    db.transactional(stock)("Ulysses", 120)
    db.transactional(stock)("Walden", 60)
    stock_now = db.transactional(propagation="requires_new", lock_timeout=0.1)(stock)
    with db.transaction(isolation="read_committed") as tx:
        first = count_under(tx, 100)
        stock_now("Middlemarch", 150)  # Outside the range, so it need not wait.
        try:
            stock_now("Beowulf", 90)
            outcome = "got in"
        except troth.LockTimeout:
            outcome = "had to wait"
        second = count_under(tx, 100)
    print(f"Price index: books under 100: {first}, then {second}; the new book {outcome}.")


def main() -> None:
    with tempfile.TemporaryDirectory() as folder, troth.open(folder) as db:
        race_for_a_name(db)
        race_for_a_book(db)
        keep_out_a_phantom(db)


if __name__ == "__main__":
    main()
