"""Places the labels of a plot's points so that all can be read."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.text import Annotation
from matplotlib.transforms import Bbox

_MARKER_RADIUS = 5  # this and the next are in points
_DISTANCES = (6, 13, 22, 33, 46)
_DIRECTIONS = ((1, 0), (-1, 0), (0, 1), (0, -1), (1, -1), (-1, 1), (1, 1), (-1, -1))


def spread_labels(axes: Axes, dpi: float) -> None:
    """Each label takes the nearest place that is free. A thin line leads to one that is far."""
    pixels = dpi / 72
    paths = [line.get_transform().transform_path(line.get_path()) for line in axes.lines]
    centres = [centre for path in paths for centre in np.asarray(path.vertices)]
    taken = [Bbox([centre, centre]).padded(_MARKER_RADIUS * pixels) for centre in centres]

    def trouble(box: Bbox) -> tuple[int, bool]:
        is_outside = not all(axes.bbox.contains(*corner) for corner in box.corners())
        crosses = any(path.intersects_bbox(box, filled=False) for path in paths)
        return box.count_overlaps(taken) + is_outside, crosses

    for label in [text for text in axes.texts if isinstance(text, Annotation)]:
        start = label.get_window_extent().padded(1)
        half = np.divide(start.size, 2)
        places = [
            (distance, np.multiply(way, distance * pixels / np.hypot(*way) + half))
            for distance in _DISTANCES
            for way in _DIRECTIONS
        ]
        distance, shift = min(places, key=lambda place: trouble(start.translated(*place[1])))
        taken.append(start.translated(*shift))
        label.set_position(tuple(shift / pixels))
        if distance > _DISTANCES[0]:
            edge = np.clip(0, shift - half, shift + half) / pixels
            line = {"arrowstyle": "-", "linewidth": 0.4, "color": "grey", "shrinkB": 4}
            axes.annotate("", label.xy, tuple(edge), textcoords="offset points", arrowprops=line)
