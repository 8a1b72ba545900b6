"""A result on disk; docs/files.md describes its files.

files.py names them, and record.py defines the record of the run, which lists each with its checksum. writer.py fills
a hidden work folder, for the widget, a batch and tiles alike, and publishing.py moves that into place. ownership.py
decides what that may replace. saved_result.py reads a result of any release, with the help of earlier_releases.py.
overview.py sums up all results in a folder.
"""
