"""Place pods on nodes by CPU and memory at once.

Each resource of each node is a machine whose speed is its capacity, so a load is a share of that
capacity. A pod has one option for each node, and that option loads both of the node's resources.
"""

import math

from glbstream import Job, Pool

NODES = {"compute": {"cpu": 64, "memory": 128}, "storage": {"cpu": 16, "memory": 512}}
PODS = {"encoder": {"cpu": 4, "memory": 2}, "cache": {"cpu": 1, "memory": 32}}

pool = Pool(
    p=math.inf,  # keep the fullest resource as empty as possible
    machines=[
        {"name": f"{node}/{resource}", "speed": capacity}
        for node, capacities in NODES.items()
        for resource, capacity in capacities.items()
    ],
)

for replica in range(4):
    for pod, needs in PODS.items():
        options = [
            {f"{node}/{resource}": need for resource, need in needs.items()} for node in NODES
        ]
        assignment = pool.assign(Job(f"{pod}-{replica}", options=options))
        print(f"{assignment.id} -> {list(NODES)[assignment.option]}")

for resource, share in pool.loads.items():
    print(f"{resource} is {share:.0%} full")
