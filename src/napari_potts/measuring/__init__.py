"""Measuring labelled regions: sums.py adds up their pixels, table.py makes the columns, overlaps.py relates labels."""
