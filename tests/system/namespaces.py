"""Namespaces without names, which the kernel removes with the last process that uses them.

So even a test run that is killed leaves no link, rule or mount behind.
"""

import ctypes
import os
import subprocess
from concurrent.futures import ThreadPoolExecutor

CLONE_NEWNS = 0x0002_0000
CLONE_NEWNET = 0x4000_0000


def run(*command, stdin=None):
    """Runs a command that must succeed, and returns its output."""
    words = list(map(str, command))
    done = subprocess.run(words, input=stdin, capture_output=True, text=True, timeout=90)
    assert done.returncode == 0, f"{' '.join(words)}\n{done.stdout}{done.stderr}"
    return done.stdout


def spawn(*command, log):
    """Starts a process that cannot outlive the calling thread, even if it is paused."""
    with open(log, "a") as output:
        words = ["setpriv", "--pdeathsig=KILL", *map(str, command)]
        return subprocess.Popen(words, stdin=subprocess.DEVNULL, stdout=output, stderr=output)


def _unshare(flags):
    # `os.unshare` needs Python 3.12.
    if ctypes.CDLL(None, use_errno=True).unshare(flags) != 0:
        raise OSError(ctypes.get_errno(), "cannot make a namespace")


def leave_the_machine():
    """Gives this thread, and whatever it starts from now on, a network and mounts of its own."""
    _unshare(CLONE_NEWNET | CLONE_NEWNS)
    run("mount", "--make-rprivate", "/")
    run("ip", "link", "set", "lo", "up")


class NetworkNamespace:
    def __init__(self):
        def make():
            _unshare(CLONE_NEWNET)
            return os.open("/proc/thread-self/ns/net", os.O_RDONLY)

        with ThreadPoolExecutor(1) as thread:
            self.descriptor = thread.submit(make).result()
        self.path = f"/proc/{os.getpid()}/fd/{self.descriptor}"
        # Goes in front of a command that is to run inside.
        self.enter = ["nsenter", f"--net={self.path}"]

    def close(self):
        os.close(self.descriptor)
