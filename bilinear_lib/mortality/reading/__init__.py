"""Mortality tables from the files in which people keep them."""

from bilinear_lib.mortality.reading.reader import read_mortality

__all__ = ["read_mortality"]
