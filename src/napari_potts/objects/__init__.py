"""Finding objects, such as nuclei, in a solved image. Each step has a file of its own.

Objects are found in a picture of their own channel (finder_input.py), which does not depend on γ. The Potts partition
only gives flat objects their outlines.

`find_objects` in finder.py runs these steps on that picture (finder_image.py):

1. scale_selection.py estimates the size and polarity of the typical object (typical_object.py). It tries steps 2 to 5
   on each level of an image pyramid, and takes the scale at which the objects explain the image's edges best.
2. foreground.py subtracts the background and applies a local threshold, with the filters of filters.py.
3. watershed.py cuts the foreground into fragments, at every place where two objects might touch.
4. agglomeration.py merges the fragments of one object again, on the region adjacency graph of adjacency.py.
5. candidates.py gives each merged region an object score, and regions with a low score are dropped.
6. finishing.py adjusts the outlines, fills holes, filters by size and position, and numbers the objects.

Steps 4 and 5 each use a logistic regression, whose fitted weights are in weights.json.

Other modules build on the objects: confidence.py says how sure each one is, learning.py fits the settings to example
objects, and corrections.py adds or splits objects by hand and keeps such edits. cells.py grows cells from nuclei along
a stain (stain.py, compartments.py). spots.py is a detector of its own. docs/method.md explains the methods.
"""
