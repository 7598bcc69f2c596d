"""A worker waits only for the compiled code that its pools use."""

import subprocess
import sys

PROGRAM = """
import sys
from glbstream import Settings
from glbstream.agents.worker.warm_up import warm_up

def has_compiled_a_policy():
    modules = [own for name, own in sys.modules.items() if name.startswith("glbstream.policies")]
    return any(getattr(value, "signatures", ()) for own in modules for value in vars(own).values())

for load in ("queue", "total"):
    warm_up(Settings.parse({"pools": {"default": {"load": load}}}), with_scorecard=True)
    print(has_compiled_a_policy())
"""


def test_queue_pools_need_no_policy_compiled():
    done = subprocess.run([sys.executable, "-c", PROGRAM], capture_output=True, text=True)
    assert done.stdout.splitlines() == ["False", "True"], done.stderr
