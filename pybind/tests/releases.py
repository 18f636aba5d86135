"""The samples in `tests/releases`, which has a folder for each release.

With `TROTH_SAMPLE` set to the folder of a new one, the tests add this version's samples to it.
"""

import json
import os
import time
from pathlib import Path

from nodes import ROOT
from waiting import later

RELEASES = sorted((ROOT / "tests" / "releases").iterdir())


def keep(name, text):
    if folder := os.environ.get("TROTH_SAMPLE"):
        with open(Path(folder, name), "x") as file:
            file.write(text)


def take_sample(name, db, **more):
    """Returns the keys that start with a tilde, and `more`, as they will be read back."""
    keys = {key.decode("latin-1"): value.decode() for key, value in db.scan(prefix="~")}
    text = json.dumps({"taken_at": time.time(), "keys": keys, **more}, indent=1)
    keep(name, text + "\n")
    return json.loads(text)


def load_keys(sample, db):
    db.put_many({key.encode("latin-1"): value for key, value in sample["keys"].items()})


def after(sample, seconds):
    """Sets the wall clock by that of the sample."""
    return later(sample["taken_at"] + seconds - time.time())
