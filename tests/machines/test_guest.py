"""What `serve` does to the process that it runs in. Each test is a program of its own."""

import resource
import subprocess
import sys

import pytest

FORKS = """
import multiprocessing, os, signal, threading, time
from glbstream.agents.client.serving.signals import stopping_at_sigterm

def handler():
    for _ in range(10):
        with multiprocessing.get_context("fork").Pool(4) as pool:
            pool.map(abs, [1])
    for _ in range(30):  # The signal comes before the child has run any code.
        if not (pid := os.fork()):
            time.sleep(60)
            os._exit(0)
        os.kill(pid, signal.SIGTERM)
        assert os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]) == -signal.SIGTERM
    print("ended")

with stopping_at_sigterm(lambda: print("stopped")):
    slot = threading.Thread(target=handler)
    slot.start()
    slot.join()
    signal.raise_signal(signal.SIGTERM)
"""
LOUD = """
import logging, os, sys
from glbstream.agents.telemetry import logger
exec(sys.argv[1])
with logger.logger.unblocked():
    for number in range(1500):
        logger.logger.warning(f"line {number}", error="x" * 200)
    print("ended", flush=True)
    if sys.stdin.readline():
        while logger.background._calls:
            os.sched_yield()
        logger.logger.warning("last")
"""
ORPHANS = """
import asyncio, psutil
from glbstream import Assignment
from glbstream.agents.client.serving.command import Command
from glbstream.agents.client.serving.processes import Processes

async def main():
    reaping = asyncio.create_task(processes.reap_orphans())
    command = Command(processes, ["sh", "-c", "(true &); (true &); exit 3"])
    for _ in range(5):
        await asyncio.gather(command(Assignment("j", "p", 0, 0, {}, 0)), return_exceptions=True)
    while len(psutil.pids()) > 2:  # ourselves and the guard
        await asyncio.sleep(0.05)
    try:
        await command(Assignment("j", "p", 0, 0, {}, 0))
    except Exception as error:
        print(psutil.Process().pid, error)

with Processes(2) as processes:
    asyncio.run(main())
"""
FILES = """
import asyncio
from glbstream import Assignment
from glbstream.agents.client.serving.command import Command
from glbstream.agents.client.serving.processes import Processes, allow_files_for

async def main():
    job = Assignment("j", "p", 0, 0, {}, 0, payload="x" * 100_000)
    command = Command(processes, ["echo", "ran"])
    ended = await asyncio.gather(*(command(job) for _ in range(100)))
    print([own.result for own in ended] == ["ran\\n"] * 100)

allow_files_for(100)
with Processes(2) as processes:
    asyncio.run(main())
"""
PIPES = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE) | {"text": True}


def run(*command, **options):
    return subprocess.run(command, capture_output=True, text=True, timeout=50, **options)


def test_a_fork_ends_at_sigterm_and_the_machine_still_stops_at_it():
    done = run(sys.executable, "-c", FORKS)
    assert done.stdout.split() == ["ended", "stopped"], done.stderr


@pytest.mark.parametrize("set_up", ["", "logger.configure()"], ids=["a program", "the command"])
def test_a_log_that_nobody_reads_holds_up_neither_the_work_nor_the_exit(set_up):
    with subprocess.Popen([sys.executable, "-c", LOUD, set_up], **PIPES) as loud:
        loud.stdin.close()
        try:
            assert (loud.wait(60), loud.stdout.read()) == (0, "ended\n")
        finally:
            loud.kill()


def test_a_programs_own_log_holds_up_no_work_and_is_told_what_it_missed():
    with subprocess.Popen([sys.executable, "-c", LOUD, "logging.basicConfig()"], **PIPES) as loud:
        assert loud.stdout.readline() == "ended\n"
        *lines, last = loud.communicate("read\n", timeout=60)[1].splitlines()
    assert [line.split("'")[1] for line in lines] == [f"line {n}" for n in range(len(lines))]
    assert last.endswith(f"lines_dropped={1500 - len(lines)}")


def test_as_the_first_process_it_reaps_orphans_and_keeps_its_commands_codes():
    container = ["unshare", "--map-root-user", "--pid", "--kill-child", "--mount-proc"]
    if sys.platform != "linux" or run(*container, "true").returncode:
        pytest.skip("This host allows no namespace for processes.")
    done = run(*container, sys.executable, "-c", ORPHANS)
    assert done.stdout == "1 The command exited with 3.\n", done.stderr


def test_the_limit_on_open_files_is_raised_to_fit_the_slots_or_they_are_refused():
    def limit(hard):
        return lambda: resource.setrlimit(resource.RLIMIT_NOFILE, (256, hard))

    done = run(sys.executable, "-c", FILES, preexec_fn=limit(1024))
    assert done.stdout == "True\n", done.stderr
    serve = ["-m", "glbstream", "serve", "--broker", "127.0.0.1:1", "--slots", "100", "--", "cat"]
    done = run(sys.executable, *serve, preexec_fn=limit(256))
    assert done.returncode == 2 and "needs 464 open files" in done.stderr
