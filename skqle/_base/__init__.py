"""What every folder may use: the modules listed here.

None is imported here, so that a worker process can load the light ones without pandas.
"""

__all__ = [
    "checks",
    "columns",
    "csv",
    "exceptions",
    "input",
    "labels",
    "lazy",
    "linalg",
    "points",
    "polynomial",
    "priors",
    "progress",
    "tables",
    "typing",
]
