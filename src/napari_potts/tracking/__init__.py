"""Tracking objects through time.

tracks.py collects the objects of all frames. drift.py finds the shift of the whole field, and frame_overlaps.py the
pixels that objects share once it is undone. linking.py then finds each object's predecessor, and lineage.py turns these
links into numbered tracks. link_confidence.py says how sure each link is. relinking.py updates the tracks after manual
corrections, and manual_links.py keeps the joins and cuts that the user has made.
"""
