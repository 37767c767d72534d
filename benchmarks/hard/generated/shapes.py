"""Spellings of a bump in `z`, of height about 1, centre `c` and half-width `w`."""

WINDOWS = [
    "where(abs({z} - c) < w, 1, 0)",
    "where(c - w < {z} < c + w, 1, 0)",
    "where(({z} - c)^2 < w^2, 1, 0)",
    "where(max(c - w - {z}, {z} - c - w) < 0, 1, 0)",
    "where(({z} - c + w)*({z} - c - w) < 0, 1, 0)",
    "where({z} < c - w or {z} > c + w, 0, 1)",
    "(1 + sign(w - abs({z} - c)))/2",
    "(({z} - c + w)/abs({z} - c + w) - ({z} - c - w)/abs({z} - c - w))/2",
]
"""All of these are the same function."""

GAUSSIAN = "exp(-(({z} - c)/w)^2)"
LORENTZIAN = "1/(1 + (({z} - c)/w)^2)"
PEAKS = [
    GAUSSIAN,
    LORENTZIAN,
    "max(0, 1 - abs({z} - c)/w)",
    "(tanh(50*({z} - c + w)/w) - tanh(50*({z} - c - w)/w))/2",
    "(atan(50*({z} - c + w)/w) - atan(50*({z} - c - w)/w))/pi",
    "exp(-(({z} - c)/w)^8)",
    "exp(-abs({z} - c)/w)",
    "1 - tanh(({z} - c)/w)^2",
    "1 - min(1, (({z} - c)/w)^2)",
]
BUMPS = WINDOWS + PEAKS
