"""AT: ordinary SQL that commits at once, and is undone from images of its rows.

Each statement is one local transaction:

1. Lock the branch's barrier, so that no undo can overtake the statement.
2. Lock the rows that it will change, and read their images.
3. Run it, on exactly those rows, and read their images again.
4. Take the rows' global locks. If another has one, roll back, wait for it, and start over.
5. Write the images to the undo table, and commit.
"""

from troth.coordinator._at.connection import AtConnection, AtCursor
from troth.coordinator._at.transaction import AtHandler, AtTransaction

__all__ = ["AtConnection", "AtCursor", "AtHandler", "AtTransaction"]
