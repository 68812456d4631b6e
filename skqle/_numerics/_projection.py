"""The nearest point that a constraint allows, when all it tells is true or false.

Bisection finds the edge, and rays to either side find its tangent plane. The goal is projected on
the planes so far, which gives the next place to look: Veinott's supporting hyperplanes. Where the
edge curves away from the planes, as in a region that is not convex, they are dropped.
"""

from collections.abc import Callable
from functools import cache

import numpy as np
from scipy import optimize, special

from .._base.linalg import apply
from .._base.points import sobol
from .._base.typing import Array
from ._held import restricted

Allows = Callable[[Array], Array]  # from points of the unit cube to a mask

MOST_PLANES = 12  # a flat edge takes one, and a corner one for each side
MARGIN, CLOSE = 1e-5, 1e-3  # in standard errors: kept from a plane, and as good as on the edge
TILT = 1e-4  # of the rays that find a plane, in radians
BITS = 28  # of a bisection; the tilt uses up half of them
CALL_SIZE = 32  # points that take about as long to judge as a call takes to start
PROBES = 8, 48, 512  # in search of an allowed point; each stage is for the rows that still lack one
PROBE_RADII = 0.003, 100.0  # in standard errors


def nearest_allowed(
    allows: Allows, goals: Array, information: Array, held: Array, starts: Array
) -> Array:
    """For each goal, the allowed point of the cube that is nearest in the metric `information`.

    The coordinates in `held` stay. The search begins around `starts`, and gives a start back if
    it finds nothing allowed.
    """
    identity = np.eye(goals.shape[1])
    # In the coordinates z of the point goal + axes z, the metric is Euclidean.
    whitener = np.linalg.cholesky(restricted(information, ~held)).mT
    axes = np.linalg.inv(whitener) * ~held[:, :, None] * ~held[:, None, :]

    def place(z: Array, rows: Array) -> Array:
        points = goals[rows, None] + z @ axes[rows].mT
        return np.where(points < 1e-12, 0, np.where(points > 1 - 1e-12, 1, points))

    def holds(z: Array, rows: Array) -> Array:
        return allows(place(z, rows).reshape(-1, len(identity))).reshape(z.shape[:2])

    anchors = _anchors(holds, apply(whitener, starts - goals), held)
    found, rows = starts.copy(), np.flatnonzero(~np.isnan(anchors[:, 0]))
    # Each plane (n, b) stands for n'z ≤ b. The first are the faces of the cube.
    faces = np.dstack([np.hstack([axes, -axes]), np.hstack([1 - goals, goals]) + 1e-13])
    found[rows] = place(_cut(holds, anchors, faces, rows)[rows, None], rows)[:, 0]
    return found


def move_inside(allows: Allows, points: Array, information: Array, held: Array) -> Array:
    """The points, with the nearest allowed one in place of each that is not.

    `information` is (m, q, q). A point stays as it is if nothing allowed is found for it.
    """
    points, out = points.copy(), ~allows(points) & ~held.all(axis=1)
    if out.any():
        points[out] = nearest_allowed(allows, points[out], information[out], held[out], points[out])
    return points


def last_allowed(holds: Callable[[Array], Array], m: int, bits: int = BITS) -> Array:
    """For each of m paths, the last t in [0, 1) before `holds` turns false; it takes (m, k)."""
    halvings = max(int(np.log2(CALL_SIZE / m + 1)), 1)
    low, width = np.zeros(m), 1.0
    for _ in range(-(-bits // halvings)):
        width /= 2**halvings
        good = holds(low[:, None] + width * np.arange(1, 2**halvings))
        low += width * good.cumprod(axis=1).sum(axis=1)
    return low


Holds = Callable[[Array, Array], Array]  # from (m, k, q) coordinates z, and their m rows, to a mask


def _cut(holds: Holds, anchors: Array, faces: Array, rows: Array) -> Array:
    """The shortest allowed z that cutting planes find."""
    best, planes = anchors.copy(), [list(own) for own in faces]

    def keep(z: Array, rows: Array) -> None:
        better = np.sum(z**2, axis=1) < np.sum(best[rows] ** 2, axis=1)
        best[rows[better]] = z[better]

    for _ in range(MOST_PLANES):
        if not len(rows):
            break
        z = np.array([_shortest(np.array(planes[row])) for row in rows])
        # Planes from a region that is not convex may leave no room.
        z = np.where(np.isfinite(z), z, best[rows])
        inside = holds(z[:, None], rows)[:, 0]
        keep(z[inside], rows[inside])
        ahead = z * (1 - CLOSE / np.linalg.norm(z, axis=1, keepdims=True).clip(CLOSE))
        go_on = ~inside | (holds(ahead[:, None], rows)[:, 0] & ahead.any(axis=1))
        z, inside, rows = z[go_on], inside[go_on], rows[go_on]
        if not len(rows):
            break
        inner = np.where(inside[:, None], z, anchors[rows])
        edge, normals = _tangent(holds, inner, np.where(inside[:, None], 0, z), rows)
        keep(edge, rows)
        for row, drop, normal, point in zip(rows, inside, normals, edge):
            kept = planes[row][: len(faces[row])] if drop else planes[row]
            planes[row] = [*kept, np.append(normal, normal @ point - MARGIN)]
        rows = rows[(inside | (np.linalg.norm(edge - z, axis=1) > MARGIN)) & normals.any(axis=1)]
    return best


def _tangent(holds: Holds, inner: Array, outer: Array, rows: Array) -> tuple[Array, Array]:
    """Where each segment meets the edge, and the outward normal there.

    If the ray from `inner` to a point x meets the edge at a share t, 1 / t rises along the normal.
    """
    (m, q), rays = inner.shape, outer - inner

    def shares(starts: Array, rays: Array, rows: Array) -> Array:
        return last_allowed(
            lambda t: holds(starts[:, None] + t[:, :, None] * rays[:, None], rows), len(rows)
        )

    rays = rays * shares(inner, rays, rows)[:, None]
    tilted = rays[:, None] + TILT * np.linalg.norm(rays, axis=1)[:, None, None] * np.eye(q)
    starts = (inner[:, None] + 0.5 * tilted).reshape(-1, q)
    t = 0.5 + shares(starts, tilted.reshape(-1, q), rows.repeat(q)).reshape(m, q)
    normals = np.where(np.abs(t - 1) > 2.0 ** (2 - BITS), 1 / t - 1, 0)
    return inner + rays, normals / np.linalg.norm(normals, axis=1, keepdims=True).clip(1e-300)


def _shortest(planes: Array) -> Array:
    """The shortest z with n'z ≤ b for all rows (n, b), by Lawson and Hanson's reduction to NNLS."""
    system = -planes.T / np.linalg.norm(planes[:, :-1], axis=1).clip(1e-12)
    system = system[:, planes[:, :-1].any(axis=1)]
    unit = np.eye(len(system))[-1]
    residual = system @ optimize.nnls(system, unit, maxiter=100 * len(planes))[0] - unit
    return -residual[:-1] / residual[-1] if residual[-1] < -1e-12 else np.nan * residual[:-1]


def _anchors(holds: Holds, centres: Array, held: Array) -> Array:
    """An allowed z near each centre, and as a rule off the edge; NaN where there seems none."""
    anchors, rows = np.full(centres.shape, np.nan), np.arange(len(centres))
    for probes in np.split(_probes(centres.shape[1]), PROBES[:-1]):
        if len(rows):
            z = (centres[rows, None] + probes) * ~held[rows, None]
            lengths = np.where(holds(z, rows), np.sum(z**2, axis=2), np.inf)
            found = np.isfinite(lengths).any(axis=1)
            anchors[rows[found]] = z[found, lengths[found].argmin(axis=1)]
            rows = rows[~found]
    return anchors


@cache
def _probes(q: int) -> Array:
    """Offsets in all directions: the first about one standard error long, then of any length."""
    nodes = sobol(PROBES[-1], q + 1, np.random.default_rng(0))
    radii = PROBE_RADII[0] * (PROBE_RADII[1] / PROBE_RADII[0]) ** nodes[:, [0]]
    radii[: PROBES[0]] = 1
    return radii * special.ndtri(nodes[:, 1:]) / np.sqrt(q)
