"""The `troth` command."""

import signal
import sys

from troth import _native


def main() -> int:
    """Run the command line, and return its exit status."""
    # Python's own handler only sets a flag, which nothing reads while the command runs.
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    if sys.argv[1:2] in (["worker"], ["global"]):
        from troth.coordinator import _command

        return _command.main(sys.argv[1:])
    # SIGPIPE stays ignored, as in any Rust program, or writing to a dead peer would kill a node.
    return _native.run_command(["troth", *sys.argv[1:]], [sys.executable, "-m", "troth"])


if __name__ == "__main__":
    sys.exit(main())
