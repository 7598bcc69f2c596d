"""Job logs in the formats that people have, read as one stream of events."""

from ..codec.csv_writer import CsvWriter
from .formats import FORMATS, read
from .reading import Entry, Needs, ReadOptions

__all__ = ["FORMATS", "CsvWriter", "Entry", "Needs", "ReadOptions", "read"]
