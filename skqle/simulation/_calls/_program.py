"""Running a program so that neither it nor its children outlive the call."""

import os
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path
from typing import IO, Any, NamedTuple

STDERR_BYTES, STDERR_LINES = 2000, 12  # of its end, for an error message
# Each pause is a small share of the time so far, so that quick programs are not kept waiting.
PAUSE_SHARE, SHORTEST_PAUSE, LONGEST_PAUSE = 0.05, 0.0002, 0.02
# It leads the program's process group, and ends the group when this process closes its input.
# That happens even if this process is killed, when no Python code could do the job.
GUARD = ["/bin/sh", "-c", "read line; kill -s KILL 0"]
# If SIGCHLD is ignored or handled, subprocess may find the program gone, and then reports exit
# code 0. This shell waits for the program instead, and writes the code to the file $0.
WAITER = ["/bin/sh", "-c", '(exec "$@"); echo $? > "$0"']


class Finished(NamedTuple):
    fault: str | None
    stdout: str  # empty after a fault
    stderr: str  # its end


def run_program(args: list[str], folder: Path, timeout: float | None, max_output: int) -> Finished:
    """Output goes to files, where it takes no memory and cannot block the program."""
    needs_waiter = sys.platform != "win32" and signal.getsignal(signal.SIGCHLD) != signal.SIG_DFL
    with (
        tempfile.TemporaryFile() as stdout,
        tempfile.TemporaryFile() as stderr,
        tempfile.NamedTemporaryFile() if needs_waiter else nullcontext() as status,
    ):
        streams: dict[str, Any] = {"stdout": stdout, "stderr": stderr}
        args = [*WAITER, status.name, *args] if status else args
        with _started(args, cwd=folder, stdin=subprocess.DEVNULL, **streams) as process:
            fault = _wait(process, streams, timeout, max_output)
        fault = fault or _exit_fault(
            int(status.read() or -signal.SIGKILL) if status else process.returncode
        )
        stdout.seek(0)
        stderr.seek(max(_size(stderr) - STDERR_BYTES, 0))
        text = "" if fault else stdout.read(max_output).decode("utf-8-sig", "replace")
        end = stderr.read(STDERR_BYTES).decode(errors="replace").strip().splitlines()
    return Finished(fault, text, "\n".join(end[-STDERR_LINES:]))


def _wait(
    process: subprocess.Popen, streams: dict[str, IO[bytes]], timeout: float | None, limit: int
) -> str | None:
    """Wait until the program ends or oversteps a limit. Returns the limit's fault, if any."""
    start = time.monotonic()
    while True:
        code, elapsed = process.poll(), time.monotonic() - start
        for name, stream in streams.items():
            if _size(stream) > limit:
                return f"wrote more than max_output={limit:,} bytes to {name}"
        if code is not None:
            return None
        if timeout is not None and elapsed > timeout:
            return f"timed out after {timeout:g} s"
        time.sleep(min(max(PAUSE_SHARE * elapsed, SHORTEST_PAUSE), LONGEST_PAUSE))


def _exit_fault(code: int) -> str | None:
    cause = f" ({signal.strsignal(-code)})" if -signal.NSIG < code < 0 else ""
    return f"ended with exit code {code}{cause}" if code else None


@contextmanager
def _started(args: list[str], **options: Any) -> Iterator[subprocess.Popen]:
    if sys.platform == "win32":
        with subprocess.Popen(args, **options) as process:
            try:
                yield process
            finally:
                if process.poll() is None:
                    kill = ["taskkill", "/F", "/T", "/PID", str(process.pid)]
                    subprocess.run(kill, capture_output=True, check=False)
        return
    with (
        subprocess.Popen(GUARD, stdin=subprocess.PIPE, process_group=0) as guard,
        subprocess.Popen(args, process_group=guard.pid, **options) as process,
    ):
        try:
            yield process
        finally:
            # A program that is still running may lead a group of its own, as `timeout` does.
            for group in [guard.pid, *_running(process)]:
                with suppress(ProcessLookupError, PermissionError):
                    os.killpg(group, signal.SIGKILL)


def _running(process: subprocess.Popen) -> list[int]:
    """The ids of the process and of its children, among which is the program of a `WAITER`."""
    if process.returncode is not None:
        return []
    import psutil

    with suppress(psutil.Error):
        return [process.pid, *(child.pid for child in psutil.Process(process.pid).children())]
    return [process.pid]


def _size(stream: IO[bytes]) -> int:
    return os.fstat(stream.fileno()).st_size
