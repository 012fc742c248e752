"""Phasors in tables: CSV as historians and spreadsheets write it, and COMTRADE records."""

from slicd.sources.tables.reading import read_table
from slicd.sources.tables.records import record_of
from slicd.sources.tables.table import file_label

__all__ = ["file_label", "read_table", "record_of"]
