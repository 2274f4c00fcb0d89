"""Readers, units, calendars and the NetCDF writer."""
