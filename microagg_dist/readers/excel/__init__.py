"""Reads one sheet of an Excel workbook. A typed value stays typed.

`workbook` reads the cells as the file stores them. `sheet` holds them, and shows them to the CSV
reader's checks for titles, totals and text among numbers. `reader` makes the two passes.
"""
