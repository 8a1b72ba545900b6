"""Finding objects, such as nuclei, in a solved image. Each step has a file of its own.

Objects are found on the restored image plus part of the residual. So an object may cover several segments of the Potts
partition, and its outline need not follow theirs.

`find_objects` in finder.py runs these steps on one channel of the result (finder_image.py):

1. scale_selection.py estimates the size and polarity of the typical object (typical_object.py). It tries steps 2 to 5
   on each level of an image pyramid, and takes the scale at which the objects explain the image's edges best.
2. foreground.py subtracts the background and applies a local threshold, with the filters of filters.py.
3. watershed.py cuts the foreground into fragments, at every place where two objects might touch.
4. agglomeration.py merges the fragments of one object again, on the region adjacency graph of adjacency.py.
5. candidates.py gives each merged region an object score, and regions with a low score are dropped.
6. finishing.py adjusts the outlines, fills holes, filters by size and position, and numbers the objects.

Steps 4 and 5 each use a logistic regression, whose fitted weights are in weights.json.

Three modules build on the objects: cells.py grows cells from nuclei, learning.py fits the settings to example objects,
and corrections.py adds or splits objects by hand and keeps such edits. docs/method.md explains the methods.
"""
