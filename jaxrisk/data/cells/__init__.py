"""Parsing cells: numbers, dates and headings."""
