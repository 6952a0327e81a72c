"""The design and the outcome as JSON values, and back. Reading runs no code from the file."""

from mtclm_stats.design.codec.plain import from_json, to_json
from mtclm_stats.design.codec.reading import read_design
from mtclm_stats.design.codec.writing import write_design

__all__ = ["from_json", "read_design", "to_json", "write_design"]
