"""The pipeline's tests, with no broker. Install `glbstream[testing]`, and run `pytest` on this."""

import pytest
from video_tasks import Part, app, encode, publish

from glbstream.agents import JobError

pytestmark = [pytest.mark.asyncio, pytest.mark.glbstream(load="queue")]


@pytest.fixture
def film(tmp_path):
    (tmp_path / "a.mov").write_text("".join(f"frame {n}\n" for n in range(25)))
    return tmp_path / "a.mov"


async def test_a_film_is_encoded_in_parts_and_joined(harness, film):
    await harness.serve_tasks(app)
    whole = await publish.options(batch="a").submit(film, height=480)
    assert (await whole).read_text().splitlines() == [f"frame {n} at 480p" for n in range(25)]

    kinds = [result.kind for result in await harness.results()]
    assert sorted(kinds) == ["clean_up", "encode", "encode", "encode", "join", "publish"]
    assert not list(film.parent.glob("*.part"))


async def test_an_empty_film_fails(harness, film):
    await harness.serve_tasks(app)
    film.write_text("")
    with pytest.raises(JobError, match="is empty"):
        await publish.submit(film)


async def test_a_task_is_still_a_function(film):
    assert encode(Part(film, 24, 1), 1080).read_text() == "frame 24 at 1080p\n"
