"""The cards that this process may use. The pool numbers them from 0, as CUDA does within it."""

import os
import re
import shutil
import subprocess
from itertools import takewhile
from typing import NamedTuple

from glbstream.amounts import GPU
from glbstream.events import Assignment

from ....telemetry.logger import logger
from ..failures import AttemptError

VISIBLE = "CUDA_VISIBLE_DEVICES"
_QUERY = ["--query-gpu=index,uuid,memory.total", "--format=csv,noheader,nounits"]
_ROW = re.compile(r"^ *([0-9]+), *(\S+), *([0-9]*)", re.MULTILINE)  # The memory may be "[N/A]".
_NAME = re.compile(r"[0-9]+|(GPU|MIG)-\S+")
_QUERY_SECONDS = 30.0


class Card(NamedTuple):
    number: str
    uuid: str
    memory: int  # in bytes, or 0 if that is not known


def own_names() -> list[str] | None:
    """Those in our own variable, if it is set. As in CUDA, the list ends at one that is invalid."""
    if (text := os.environ.get(VISIBLE)) is None:
        return None
    return list(dict.fromkeys(takewhile(_NAME.fullmatch, map(str.strip, text.split(",")))))


def find_cards() -> list[Card]:
    names = own_names()
    installed = [] if names == [] else _installed()
    if names is None or not installed:
        return installed
    found: list[Card] = []
    for name in names:
        meant = [card for card in installed if name == card.number or card.uuid.startswith(name)]
        if name.startswith("MIG-"):  # A part of a card, which the query does not list.
            meant = [Card("", name, 0)]
        if len(meant) != 1 or meant[0] in found:
            logger.warning(f"{VISIBLE} is read only up to a name that is no card's", name=name)
            break
        found += meant
    return found


def visible_to(assignment: Assignment) -> str | None:
    """The variable's value for a job. None for one with no `needs`, which keeps ours."""
    if assignment.needs is None and assignment.devices is None:
        return None
    cards, names = (assignment.devices or {}).get(GPU, []), own_names()
    if names is not None and any(card >= len(names) for card in cards):
        raise AttemptError(
            f"It was given card {max(cards)}, but the machine's {VISIBLE} lists {len(names)}. "
            'Something else has changed the machine\'s "has". Restart the machine.'
        )
    return ",".join(str(card) if names is None else names[card] for card in cards)


def _installed() -> list[Card]:
    if not (program := shutil.which("nvidia-smi")):
        return []
    try:
        answer = subprocess.run(
            [program, *_QUERY],
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
            timeout=_QUERY_SECONDS,
            check=False,
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        why = str(error)
    else:
        if not answer.returncode and (rows := _ROW.findall(answer.stdout)):
            return [Card(number, uuid, int(mib or 0) * 2**20) for number, uuid, mib in rows]
        why = (answer.stdout + answer.stderr).strip()[:500]
    logger.warning("nvidia-smi found no cards, so none is offered", why=why)
    return []
