"""What the wheel installs besides the module: the command, the types and the pytest fixture."""

import importlib.metadata
import importlib.resources
import signal
import subprocess
import sys

import troth
from nodes import TROTH, command, run_script


def test_the_versions_agree():
    assert troth.__version__ == importlib.metadata.version("troth")
    assert troth.__version__ in command("--version").stdout


def test_the_types_are_shipped():
    for name in ["py.typed", "_native.pyi"]:
        assert importlib.resources.files("troth").joinpath(name).is_file()


def test_importing_needs_no_other_package_and_starts_no_thread():
    run_script(
        """
        import os, sys
        before = set(sys.modules)
        import troth
        loaded = {name.partition(".")[0] for name in set(sys.modules) - before}
        assert loaded - sys.stdlib_module_names == {"troth"}, loaded
        assert "asyncio" not in loaded and troth.aio.connect
        assert not os.path.exists("/proc") or len(os.listdir("/proc/self/task")) == 1
        """
    )


def test_the_coordinator_imports_no_driver_until_it_is_used():
    run_script(
        """
        import sys
        before = set(sys.modules)
        from troth import Coordinator
        loaded = {name.partition(".")[0] for name in set(sys.modules) - before}
        assert loaded - sys.stdlib_module_names == {"troth"}, loaded
        """
    )


def test_the_command_reads_and_writes_and_reports_failure(url):
    assert command("put", "a", "1", "--url", url).returncode == 0
    assert command("get", "a", "--url", url).stdout.strip() == "1"
    failed = command("get", "--url", "http://wrong", "a")
    assert failed.returncode != 0
    assert "scheme" in failed.stderr and "Traceback" not in failed.stderr


def test_troth_dev_serves_until_ctrl_c(tmp_path):
    dev = [TROTH, "dev", "--nodes", "1", "--port", "0", "--data", tmp_path]
    with subprocess.Popen(
        dev, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    ) as process:
        try:
            with troth.connect(process.stdout.readline()) as db:
                assert db.add("a", 1) == 1
        finally:
            process.send_signal(signal.SIGINT)
        assert "Traceback" not in process.communicate()[1]
    assert process.returncode == 0


def test_users_get_an_empty_database_in_each_of_their_tests(tmp_path):
    (tmp_path / "test_theirs.py").write_text(
        "def test_one(troth_db): assert troth_db.add('n', 1) == 1\n"
        "def test_two(troth_db): assert troth_db.add('n', 1) == 1\n"
    )
    done = subprocess.run([sys.executable, "-m", "pytest"], cwd=tmp_path, capture_output=True)
    assert b"2 passed" in done.stdout, done.stdout
