"""Grouping the segments of a result into classes, such as the phases of a material.

A segment's value is taken to be the level of its class plus an offset. The offsets are the shading: they may be large,
but differ little between neighbours. So classes are what explains the jumps at the borders.

- segment_graph.py holds the segments as a region adjacency graph, which is all that the other steps read.
- illumination.py takes the broadest shading off the values of the graph.
- class_levels.py gives each segment the class of the nearest level, after taking off its offset.
- clustering.py finds the levels and their number, and examples.py learns them from painted strokes.
- histogram.py is what the widget shows of the levels, and finding.py has the public function.
"""
