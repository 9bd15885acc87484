"""Checks and times a GPU machine, from a checkout and with no download: ``make gpu-check``.

Each stage writes a log, whose lines that start with ``FAILED`` or ``RESULT`` go into the report.
"""
