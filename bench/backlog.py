"""The jobs that the Kafka benchmark sends. A job's costs depend on its number alone."""

from collections.abc import Iterator
from dataclasses import dataclass

import msgspec
import numpy as np

CHUNK = 10_000


@dataclass(frozen=True)
class Backlog:
    jobs: int
    encoding: str = "json"
    pools: int = 1
    machines: int = 16

    @property
    def name(self) -> str:
        """The name of the deployment that serves it."""
        return f"{self.encoding}-{self.jobs}x{self.machines}-in-{self.pools}"

    @property
    def codec(self):
        return getattr(msgspec, self.encoding)

    def records(self) -> Iterator[tuple[str, bytes]]:
        """Each job's pool and encoding."""
        random = np.random.default_rng(0)
        encode = self.codec.Encoder().encode
        names = [f"m{i}" for i in range(self.machines)]
        for start in range(0, self.jobs, CHUNK):
            rows = random.uniform(1, 100, (CHUNK, self.machines)).round(2)[: self.jobs - start]
            for number, row in enumerate(rows.tolist(), start):
                job = {"id": f"j{number}", "costs": dict(zip(names, row, strict=True))}
                if self.pools > 1:
                    job["pool"] = f"p{number % self.pools}"
                yield job.get("pool", "default"), encode(job)


def job_number(job_id: str) -> int:
    return int(job_id[1:])
