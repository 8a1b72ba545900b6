"""Tracking objects through time.

tracks.py collects the objects of all frames, linking.py finds each object's predecessor, and lineage.py turns these
links into numbered tracks. relinking.py updates the tracks after manual corrections, and manual_links.py
keeps the joins and cuts that the user has made.
"""
