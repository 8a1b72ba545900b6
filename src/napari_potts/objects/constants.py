"""The object finder's constants. docs/method.md says how they were chosen.

Lengths are in *radii* of the typical object, unless they say otherwise. A *height* is a level above the background.
"""

from typing import NamedTuple

# The vote on the radius and the polarity.
SMALLEST_RADIUS = 1.5  # pixels; anything thinner is a speck
LARGEST_SHARE = 0.6  # of the image; anything larger is its background
VOTE_WIDTH = 0.25  # of the logarithm of the radius
CLUMP_POWER = 0.8  # a clump of n objects has n to this power votes
SIZE_POWER = 1.25  # and a vote grows with this power of the radius, so that nuclei outvote their texture
RADIUS_OVER_THICKNESS = 1.08  # of real objects, which are not quite round
HEIGHT_POWER = 1.5  # a pixel's weight in the typical height, so that wide, faint patches do not set it

# The foreground.
BACKGROUND_WIDTH = 5.5  # what is narrower than this is no background
THIN, THICK, TOO_THICK = 0.5, 1.3, 3.0  # a candidate counts fully between the first two, and not at all from the third
THINNEST_NEIGHBOUR = 0.4  # of a dim object beside a brighter one; a shell is thinner
MOST_CONTACT = 0.4  # of such a neighbour's border
MOST_WRAP = 0.7  # of the brighter one's border
RIM = 0.42  # of an object's height; what reaches this belongs to it
RIM_WIDTH = 0.6  # the most of a segment that joins an object whole
HOLE, DARK_HOLE = 1.0, 0.2  # the widest gap in the foreground that is filled, and that for one which is dark
HOLE_HEIGHT = 0.3  # of the height round it; a lower gap is dark

# Where the foreground may be cut.
WALL_THICKNESS = 0.6  # of both segments at a border that is a wall
WALL_STEP = 0.4  # of the brighter one's height
TEXTURE = 0.03  # of the typical size; a smaller peak is a spot on an object, and no sign of a second one
DETAIL = 1.25  # the weight of the residual, which holds the dip between two equal neighbours
DETAIL_NOISE = 0.2  # typical heights; with so much noise left after smoothing, that weight is halved
RELIEF_SMOOTHING = 0.065
DEPTH_SMOOTHING = 0.045
RELIEF_WEIGHT = 4.5  # over the root of the radius in pixels: in large objects, brightness mostly shows texture
PROMINENCE = 0.01  # of the logarithmic landscape; lower hills are not even considered
CORE = 0.5  # this far inside the foreground, nothing is trimmed for being dark

# A halo is a dim segment round a soft object. It holds the object's foot, and is cut where that ends.
HALO_HEIGHTS = 0.08, 0.4  # of the object's; the background is lower, and its border stays as it is
HALO_REACH = 0.2
FOOT = 0.33  # of the object's height
FOOT_EXCESS = 0.03  # by which the data must stand above the halo there
SNAP = 0.85  # a segment that lies this much in one object goes to it whole

# What lies at the image's edge and is no object.
BAND = 0.9  # of a side of the image; what lines it for so long is a slope of the light
SLIVER = 0.5  # of the blur's σ; what has its centre so near the edge is light from beyond it
OUTSIDE = 1 / 3  # of its voxels; under haze the same holds for a body with more on the stack's faces


class Joining(NamedTuple):
    """The evidence that two touching parts are one object, or its weights in the log odds."""

    constant: float
    neck: float  # the depth of the foreground at their contact, over that of the shallower part
    notch: float  # the difference of these two in pixels, as a logarithm
    dip: float  # of the brightness at the contact, over the height
    step: float  # between their heights, as a logarithm
    rounding: float  # how much more like an ellipsoid their union is than they are
    oddness: float  # how far it is from one, as a logarithm
    largeness: float  # the logarithm of its cross-section in typical ones, if that is positive


class Standing(NamedTuple):
    """The evidence that what was outlined is an object, or its weights in the log odds."""

    constant: float
    dimness: float  # the logarithm of its height in typical heights, if that is negative
    smallness: float  # likewise of its cross-section
    largeness: float  # the same, if it is positive
    roundness: float  # the logarithm of its size over that of the ellipsoid with its moments
    cut_off: float  # its smallness again, if it reaches the image's edge


JOINING = Joining(constant=2.1, neck=-2.7, notch=-1.2, dip=-8, step=-3.1, rounding=7, oddness=-0.9, largeness=-2.1)
STANDING = Standing(constant=4.7, dimness=1.8, smallness=2.7, largeness=-1.2, roundness=20.0, cut_off=-2.1)

# What the sliders do at their ends.
SPLITTING_ODDS = 4.0
SENSITIVITY_ODDS = 3.0
SENSITIVITY_RIM = 2.0  # a factor on RIM and FOOT
