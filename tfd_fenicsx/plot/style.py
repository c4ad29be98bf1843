"""What all pictures share: a sensor's colour and name, and the labels of axes."""

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import to_hex

# The sensors' colours. They differ from the fields' viridis, and from the blue of a curve.
_COLOURS = (
    *("#dc143c", "#f58220", "#c837ab", "#8c564b", "#2b4bf2"),
    *("#00701a", "#ff8fb8", "#7f7f7f", "#00b8e6", "#9a8700"),
)
_SHADE = 0.82  # darkens the rainbow, whose yellow could not be read on white
_LONGEST_NAME = 32  # in letters
_KEPT_END = 11  # the letters that a shortened name keeps of its end
MOST_NAMES = 12  # more names of sensors would bury a picture
_SAMPLE_NAMES = 5  # the sensors that are named if there are more


def sensor_colours(count: int) -> list[str]:
    """A colour for each sensor, in order. More than can be told apart run through a rainbow."""
    if count <= len(_COLOURS):
        return list(_COLOURS[:count])
    rainbow = colormaps["turbo"](np.linspace(0.04, 0.96, count))[:, :3]
    return [to_hex(_SHADE * colour) for colour in rainbow]


def shortened(text: str) -> str:
    """A user's name or unit on one short line. Its end stays, since names often differ there.

    >>> shortened("Soil temperature in the north pit at 25 cm")
    'Soil temperature in …it at 25 cm'
    """
    text = "".join(letter if letter.isprintable() else " " for letter in text)
    if len(text) > _LONGEST_NAME:
        return text[: _LONGEST_NAME - _KEPT_END - 1] + "\N{HORIZONTAL ELLIPSIS}" + text[-_KEPT_END:]
    return text


def literal(text: str) -> str:
    """The text, escaped so that Matplotlib does not typeset it as mathematics."""
    return text.replace("$", r"\$")


def with_unit(label: str, unit: str) -> str:
    """A label with its unit in brackets, if it has one.

    >>> with_unit("t", "min"), with_unit("t", "")
    ('t (min)', 't')
    """
    return f"{label} ({shortened(unit)})" if unit else label


def spread(count: int, most: int) -> list[int]:
    """At most `most` of the indices below `count`, evenly, with the first and the last."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int).tolist()


def labelled_sensors(count: int) -> list[int]:
    """The indices of the sensors that pictures name: all, or a few of very many."""
    return spread(count, count if count <= MOST_NAMES else _SAMPLE_NAMES)
