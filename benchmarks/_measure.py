"""Time a call, and run one in a child process with limits on time and memory."""

import contextlib
import multiprocessing
import resource
import statistics
import sys
import time

import psutil

SECONDS, BYTES = 150, 12 * 2**30
# Idle BLAS threads spin for about this long, and would slow whatever is timed next.
_SETTLE = 0.15


def timed(call):
    start = time.perf_counter()
    result = call()
    return time.perf_counter() - start, result


def medians(*calls, rounds=5, repeats=1):
    """The median seconds of each call. They take turns, so that a slow spell of the machine hits all."""
    seconds = [[] for _ in calls]
    for _ in range(rounds):
        for call, times in zip(calls, seconds, strict=True):
            time.sleep(_SETTLE)
            times += [timed(call)[0] for _ in range(repeats)]
    return [statistics.median(times) for times in seconds]


def in_child(function, *arguments, seconds=SECONDS):
    """Return the result and the peak bytes. Raise ChildProcessError with the reason if it fails."""
    # A child's peak starts from its parent's size, so fork from a server that is still small.
    context = multiprocessing.get_context("forkserver")
    receiver, sender = context.Pipe(duplex=False)
    child = context.Process(target=_serve, args=(sender, function, arguments))
    child.start()
    sender.close()
    try:
        outcome = _wait(receiver, psutil.Process(child.pid), seconds)
    except EOFError:
        outcome = "died"
    child.kill()
    child.join()
    if isinstance(outcome, str):
        raise ChildProcessError(outcome)
    return outcome


def _wait(receiver, process, seconds):
    # The limit is on resident memory, because george reserves far more than it touches.
    deadline = time.monotonic() + seconds
    while not receiver.poll(0.25):
        if time.monotonic() > deadline:
            return f"took over {seconds} s"
        with contextlib.suppress(psutil.NoSuchProcess):
            if process.memory_info().rss > BYTES:
                return f"needed over {BYTES / 2**30:.0f} GiB"
    return receiver.recv()


def _serve(sender, function, arguments):
    try:
        result = function(*arguments)
    except MemoryError:
        return sender.send("ran out of memory")
    unit = 1 if sys.platform == "darwin" else 1024
    sender.send((result, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit))
