"""Gauge records and station lists, from providers' formats and from users' own tables."""

from tpdl.io.gauges.products import is_station_list, is_table, list_variables
from tpdl.io.gauges.reader import open_gauges, read_gauges, read_stations
from tpdl.io.gauges.stations import check_overlap

__all__ = [
    "check_overlap",
    "is_station_list",
    "is_table",
    "list_variables",
    "open_gauges",
    "read_gauges",
    "read_stations",
]
