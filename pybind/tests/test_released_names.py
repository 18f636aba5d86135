"""A program that was written against a release must go on working."""

import pytest

import public_names
from releases import RELEASES, keep

FILE = "python-names.txt"


@pytest.mark.parametrize("release", RELEASES, ids=lambda folder: folder.name)
def test_no_name_or_argument_of_a_release_has_gone(release):
    released = (release / FILE).read_text().splitlines()
    assert released and public_names.broken(released, public_names.listing()) == []


def test_a_sample_of_this_version_passes_the_same_check():
    listing = public_names.listing()
    assert "troth.aio.Transaction.get = async (key, *, lock=None)" in listing
    assert public_names.broken(listing, listing) == []
    keep(FILE, "\n".join(listing) + "\n")


@pytest.mark.parametrize(
    ("now", "is_kept"),
    [
        ("f = (a, b=1, *, c=2, **rest)", True),
        ("f = (a=0, b=1, d=3, *, e=4, c=2, **rest)", True),
        ("f = (a, b=1, c=2, **rest)", True),
        ("g = (a, b=1, *, c=2, **rest)", False),
        ("f", False),
        ("f = async (a, b=1, *, c=2, **rest)", False),
        ("f = (x, b=1, *, c=2, **rest)", False),
        ("f = (a, /, b=1, *, c=2, **rest)", False),
        ("f = (a, d=3, b=1, *, c=2, **rest)", False),
        ("f = (a, *, b=1, c=2, **rest)", False),
        ("f = (a, b, *, c=2, **rest)", False),
        ("f = (a, b=1, *, c=3, **rest)", False),
        ("f = (a, b=1, *, c=2, d, **rest)", False),
        ("f = (a, b=1, **rest)", False),
        ("f = (a, b=1, *, c=2)", False),
    ],
)
def test_only_additions_pass(now, is_kept):
    assert (public_names.broken(["f = (a, b=1, *, c=2, **rest)"], [now, "new"]) == []) == is_kept
