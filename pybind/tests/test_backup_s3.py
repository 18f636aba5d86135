"""`troth backup` and `troth restore` against moto's S3 server, on loopback."""

import os
import random

import boto3
import pytest
from moto.server import ThreadedMotoServer

import troth
from nodes import command

KEY_ID, SECRET = "testing", "testing"


@pytest.fixture(scope="module")
def endpoint():
    server = ThreadedMotoServer("127.0.0.1", port=0, verbose=False)
    server.start()
    yield "http://{}:{}".format(*server.get_host_and_port())
    server.stop()


@pytest.fixture
def bucket(endpoint, monkeypatch):
    """An empty bucket, and an environment that leads to it and nowhere else."""
    for name in list(os.environ):
        if name.startswith("AWS_") or name.upper().endswith("_PROXY"):
            monkeypatch.delenv(name)
    monkeypatch.setenv("AWS_ENDPOINT_URL", endpoint)
    monkeypatch.setenv("AWS_ACCESS_KEY_ID", KEY_ID)
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", SECRET)
    session = boto3.Session(KEY_ID, SECRET, region_name="us-east-1")
    bucket = session.resource("s3", endpoint_url=endpoint).create_bucket(Bucket="safe")
    yield bucket
    bucket.objects.delete()
    bucket.meta.client.close()


@pytest.fixture
def db(url):
    with troth.connect(url) as db:
        yield db


def succeeds(*args):
    done = command(*args)
    assert (done.returncode, done.stderr) == (0, "")


def refusal(*args):
    done = command(*args)
    assert done.returncode == 1
    return done.stderr


def test_a_backup_of_several_parts_comes_back_from_a_bucket_or_a_copy(bucket, url, db, tmp_path):
    rows = [(b"%c\xff" % letter, random.randbytes(3_000_000)) for letter in b"ahxz"]
    for key, value in rows:
        db.put(key, value)
    succeeds("backup", "s3://safe/bank/day 1", "--url", url)
    files = {file.key.removeprefix("bank/day 1/"): file for file in bucket.objects.all()}
    assert len(files) == 3
    assert "already holds a backup" in refusal("backup", "s3://safe/bank/day 1/", "--url", url)

    db.delete_range(prefix=b"")
    succeeds("restore", "s3://safe/bank/day 1", "--url", url)
    assert list(db.scan()) == rows

    for name, file in files.items():
        (tmp_path / name).write_bytes(file.get()["Body"].read())
    succeeds("restore", "--check", tmp_path)


def test_a_damaged_or_partial_backup_in_a_bucket_writes_nothing(bucket, url, db):
    db.put("alice", "100")
    succeeds("backup", "s3://safe", "--url", url)
    db.delete("alice")
    manifest, part = bucket.objects.all()

    part.put(Body=part.get()["Body"].read()[::-1])
    assert f"{part.key} is damaged" in refusal("restore", "s3://safe", "--url", url)
    part.delete()
    assert f"{part.key} is missing" in refusal("restore", "s3://safe", "--url", url)
    manifest.delete()
    assert "no manifest.json" in refusal("restore", "s3://safe", "--url", url)
    assert list(db.scan()) == []


@pytest.mark.usefixtures("bucket")
def test_a_missing_bucket_is_named(url):
    assert "NoSuchBucket" in refusal("backup", "s3://absent/bank", "--url", url)
