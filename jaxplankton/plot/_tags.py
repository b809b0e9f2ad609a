"""The short tags beside special points, placed so that each can be read."""

import itertools

import numpy as np
from matplotlib.axes import Axes
from matplotlib.text import Annotation

from . import _style

_TAG = "special point"
# In points.
_DISTANCES = 11, 22, 33
_LETTER, _HEIGHT, _MARKER = 6.5, 10, 6
_ANGLES = np.radians([45, 135, -45, -135, 90, -90, 0, 180, 22, 68, 112, 158, -22, -68, -112, -158])
_ALIKE = 9  # a point this near one of its kind shares that one's tag
_BESIDE_A_LEGEND = 0.8  # of the axes' width, once the layout has made room for one


def add_tag(ax: Axes, text: str, x: float, y: float) -> None:
    # Curves that meet each report the point, which needs one tag.
    if any(np.allclose(old.xy, (x, y), 1e-5, 0) for old in _tags(ax)):
        return
    style = {"fontsize": "small", "ha": "center", "va": "center", "zorder": 5, "gid": _TAG}
    line = {"arrowstyle": "-", "color": _style.GREY, "linewidth": 0.5, "shrinkA": 0, "shrinkB": 3}
    tag = ax.annotate(text, (x, y), (0, 0), textcoords="offset points", arrowprops=line, **style)
    tag.set_in_layout(False)


def _tags(ax: Axes) -> list[Annotation]:
    return [x for x in ax.texts if isinstance(x, Annotation) and x.get_gid() == _TAG]


def spread_tags(ax: Axes) -> None:
    """Each takes the nearest free place. One that finds none is hidden, and its marker stays."""
    tags, size = _tags(ax), np.array(_style.size_in_points(ax)) * [_BESIDE_A_LEGEND, 1]
    ax.get_xlim()  # which settles any limits that are still automatic
    to_share = ax.transData + ax.transAxes.inverted()
    places = size * to_share.transform(np.reshape([tag.xy for tag in tags], (-1, 2)))
    # The centres and sizes of all that a tag must not cover.
    boxes, tagged = [(*place, _MARKER, _MARKER) for place in places], []
    for tag, place in zip(tags, places, strict=True):
        own, others = np.array([_LETTER * len(tag.get_text()), _HEIGHT]), np.array(boxes)
        tag.set_visible(False)
        if any(text == tag.get_text() and np.hypot(*(at - place)) < _ALIKE for text, at in tagged):
            continue
        for distance, angle in itertools.product(_DISTANCES, _ANGLES):
            offset = distance * np.array([np.cos(angle), np.sin(angle)])
            inside = (np.abs(place + offset - size / 2) <= (size - own) / 2).all()
            covers = np.abs(place + offset - others[:, :2]) < (own + others[:, 2:]) / 2
            if inside and not covers.all(1).any():
                tag.xyann = tuple(offset)
                tag.set_visible(True)
                if tag.arrow_patch is not None:
                    tag.arrow_patch.set_visible(distance > _DISTANCES[0])
                boxes.append((*(place + offset), *own))
                tagged.append((tag.get_text(), place))
                break
