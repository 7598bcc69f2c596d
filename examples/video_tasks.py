"""A video pipeline as tasks. Its "films" are text files, with a line for each second.

With `glbstream up` running, and in this directory:

    glbstream serve --app video_tasks:app --slots 4
    python video_tasks.py FILM...
"""

import sys
from concurrent.futures import as_completed
from dataclasses import dataclass
from pathlib import Path

from glbstream.agents import FinalError, Future, Tasks, current_job

app = Tasks()
PART_SECONDS = 10


@dataclass
class Part:
    film: Path
    start: int
    seconds: int


@app.task
def publish(film: Path, height: int = 720) -> Future[Path]:
    """How many parts there are is known only here, so this job submits the rest.

    If it is run again, the pool knows the jobs that it has submitted already.
    """
    if not (length := len(film.read_text().splitlines())):
        raise FinalError(f"{film.name} is empty.")
    parts = [
        Part(film, at, min(PART_SECONDS, length - at)) for at in range(0, length, PART_SECONDS)
    ]
    files = [encode.options(cost=part.seconds).submit(part, height) for part in parts]
    whole = join.submit(files, film.with_suffix(f".{height}p"))
    clean_up.options(after=[whole], always=True).submit(film)
    return whole


@app.task(max_attempts=5, timeout=600)
def encode(part: Part, height: int) -> Path:
    frames = part.film.read_text().splitlines()[part.start : part.start + part.seconds]
    file = part.film.with_suffix(f".{part.start}.part")
    with file.open("w") as output:
        for done, frame in enumerate(frames, 1):
            output.write(f"{frame} at {height}p\n")
            current_job().progress(done / len(frames))
    return file


@app.task
def join(files: list[Path], target: Path) -> Path:
    target.write_text("".join(file.read_text() for file in files))
    return target


@app.task
def clean_up(film: Path) -> None:
    for file in film.parent.glob(f"{film.stem}.*.part"):
        file.unlink()


if __name__ == "__main__":
    films = [Path(name).absolute() for name in sys.argv[1:]]
    plans = [publish.options(batch=film.name).submit(film) for film in films]
    for whole in as_completed([plan.result() for plan in plans]):
        print(whole.result())
