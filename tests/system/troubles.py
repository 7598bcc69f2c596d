"""What goes wrong, or is changed on purpose. A seed has some of these, each a few times."""

from .machines import HARMFUL_LIES, HARMLESS_LIES, Host, Process


def steady_lag(world):
    world.worker.lag = world.rng.choice([0, 0.5, 3, 12])


def burst_of_lag(world):
    """As behind a burst of jobs in another pool of the partition."""
    world.worker.stalled_until = world.time.now + world.rng.uniform(1, 40)


def worker_crash(world):
    world.restart(world.rng.choice([0, 0.5, 3, 40]))


def broker_outage(world):
    world.broker_back = max(world.broker_back, world.time.now + world.rng.choice([1, 4, 40]))


def new_settings(world):
    name = world.rng.choice(["machine_timeout", "machine_timeout", "lead", "limits", "policy"])
    world.settings = world.settings | {name: world.random_settings()[name]}
    world.restart(0.2)


def pool_left_out(world):
    world.is_left_out = world.was_left_out = bool(world.books.jobs)
    world.restart(0)
    world.time.after(world.rng.uniform(1, 6), world.put_back)


def rolling_deploy(world):
    """Each new process starts before its old one is told to stop, or just after."""
    rng, grace = world.rng, world.rng.choice([1, 25])
    for turn, host in enumerate(world.hosts):
        for process in host.processes:
            world.time.after(turn + rng.random(), process.stop, grace)
        world.time.after(turn + rng.random(), world.start_process, host)


def new_pod(world):
    """It has other hardware, and either a new name or the old one."""
    place = world.rng.randrange(len(world.hosts))
    old = world.hosts[place]
    name = world.rng.choice([old.name, f"pod-{len(world.processes)}"])
    for process in list(old.processes):
        process.kill() if name == old.name else process.stop(25)
    world.hosts[place] = Host.random(world, name)
    world.time.after(world.late + 0.1, world.supervise, world.hosts[place])


def machine_crash(world):
    for process in list(world.rng.choice(world.hosts).processes):
        process.kill()


def machine_hangs(world):
    for process in world.rng.choice(world.hosts).processes:
        process.cut_off(world.rng.choice([2, 8, 40]))


def machine_lies(world):
    Process(world, world.rng.choice(world.hosts), world.rng.choice(HARMFUL_LIES + HARMLESS_LIES))


def drain_or_remove(world):
    host, state = world.rng.choice(world.hosts), world.rng.choice(["draining", "removed"])
    seconds, event = world.rng.uniform(1, 10), {"type": "machine", "name": host.name}
    if host.name in world.declared:
        world.send(world.operator, event | {"state": state})
        world.time.after(seconds, world.send, world.operator, event | {"state": "active"})


TROUBLES = {
    act.__name__: act
    for act in (
        steady_lag,
        burst_of_lag,
        worker_crash,
        broker_outage,
        new_settings,
        pool_left_out,
        rolling_deploy,
        new_pod,
        machine_crash,
        machine_hangs,
        machine_lies,
        drain_or_remove,
    )
}
