"""A deterministic minimiser for a quadratic distance that jumps.

The hyperplanes on which a residual is zero cut the parameter space into cells. Within a cell the
signs are fixed and the distance is continuous. The search rounds off the jumps to find the right
region, solves a quadratic programme within a cell, and walks on to better neighbouring cells.
With one or two parameters it also sweeps along the cells' walls, to find the lowest cell of all.

The distance is that of Flores and Garrido (2001), and the search is this book's own. Numbered
steps refer to its algorithm "Minimising the quadratic distance".
"""

from collections.abc import Iterator
from dataclasses import field

import numpy as np
from scipy.optimize import nnls

from bilinear_lib._core import Array, Record
from bilinear_lib.logistic.scores import ZERO, Scores, sign

_MARGIN = 100 * ZERO  # how far inside its cell a point is kept
_GAIN = 1e-9  # the least relative fall in the distance that counts as progress
_MAX_STEPS = 200


class Distance(Record):
    """``d(beta) = trace(Z Q Z')``, where ``Z = W' h(y - X beta)``.

    It is held as the sum of squares of ``Z L``, where ``Q = L L'``.
    """

    y: Array
    X: Array
    W: Array
    h: Scores
    L: Array
    _last_slopes: dict[int, tuple[Array, Array]] = field(default_factory=dict)

    def resid(self, beta: Array) -> Array:
        """The residuals at one vector of coefficients, or at each row of a matrix."""
        return self.y - beta @ self.X.T

    def __call__(self, beta: Array) -> Array:
        return ((self.W.T @ self.h(self.resid(beta)) @ self.L) ** 2).sum(axis=(-2, -1))

    def terms(self, r: Array, signs: Array) -> Array:
        """``Z L`` as a vector, with ``signs`` standing in for the signs of ``r``."""
        return (self.W.T @ (self.h.smooth(r) + signs[:, None] * self.h.jumps) @ self.L).ravel()

    def slopes(self, r: Array, sign_slope: Array | None = None) -> Array:
        """The matrix ``B`` for which a small step changes the terms by ``-B @ step``."""
        slope = self.h.slope(r)
        if sign_slope is not None:
            slope = slope + sign_slope[:, None] * self.h.jumps
        # From one call to the next few rows change their slope, so only those are summed again.
        blocks = np.empty((self.W.shape[1], len(self.L), self.X.shape[1]))
        for j, new in enumerate(slope.T):
            old, block = self._last_slopes.get(j, (0.0, 0.0))
            if np.count_nonzero(new) <= np.count_nonzero(new != old):
                old, block = 0.0, 0.0
            rows = np.flatnonzero(new != old)
            blocks[:, j] = block + (self.W[rows].T * (new - old)[rows]) @ self.X[rows]
            self._last_slopes[j] = new, blocks[:, j]
        return (self.L.T @ blocks).reshape(-1, self.X.shape[1])

    def row_terms(self, rows: Array, change: Array) -> Array:
        """What this change in the scores of each of these rows would add to the terms."""
        products = self.W[rows, :, None] * (change @ self.L)
        return products.reshape(len(rows), self.W.shape[1] * len(self.L))


def huber_start(y: Array, X: Array, u: Array, M: float) -> Array:
    """Step 1: approach the estimate of Huber (1964), with prior weights ``u``, by reweighting."""
    beta, weights = np.zeros(X.shape[1]), u
    for _ in range(_MAX_STEPS):
        weighted = X.T * weights
        last, beta = beta, np.linalg.solve(weighted @ X, weighted @ y)
        weights = u * M / np.maximum(np.abs(y - X @ beta), M)
        if np.linalg.norm(beta - last) < 0.01:
            break
    return beta


def _least_squares(B: Array, z: Array) -> tuple[Array, Array]:
    """The shortest ``step`` that minimises ``|z - B step|``, and a basis ``T`` around it.

    At ``step + T @ u`` the sum of squares is higher in proportion to ``|u|**2``. Directions that
    ``B`` does not see are given a slight cost, to keep ``T`` finite.
    """
    left, values, right = np.linalg.svd(B, full_matrices=False)
    top = values[0] or 1.0
    seen = values > 1e-11 * top
    T = right.T / np.where(seen, values / top, 1e-3)
    return T @ (seen * (z @ left)) / top, T


def descend(d: Distance, beta: Array, width: float, steps: int, tol: float) -> tuple[Array, bool]:
    """Take Gauss-Newton steps, with the sign replaced by a ramp of this half-width."""

    def at(beta: Array) -> tuple[Array, Array]:
        r = d.resid(beta)
        return r, d.terms(r, (r / width).clip(-1, 1))

    r, z = at(beta)
    reach = max(1.0, float(np.median(np.abs(r))))  # no residual moves further in one step
    for _ in range(steps):
        step = _least_squares(d.slopes(r, (np.abs(r) < width) / width), z)[0]
        step /= max(1.0, np.abs(d.X @ step).max() / reach)
        while np.linalg.norm(step) > tol:
            r_new, z_new = at(beta + step)
            if z_new @ z_new < (1 - _GAIN) * (z @ z):
                beta, r, z = beta + step, r_new, z_new
                break
            step /= 3
        else:
            return beta, True
    return beta, False


def continuation(d: Distance, beta: Array) -> Array:
    """Step 2: follow the minimum as the ramp narrows, to about one residual a parameter on it."""
    m, q = d.X.shape
    width = 2 * max(0.5, float(np.median(np.abs(d.resid(beta)))))
    for level in range(1 + int(np.log(m / q) / np.log(3))):
        beta = descend(d, beta, width / 3**level, steps=4, tol=0.01)[0]
    return beta


def _nearest_walls(X: Array, r: Array, count: int) -> tuple[Array, Array]:
    """The rows whose walls are nearest, and their distances. Ties go to the earlier row."""
    distances = (np.abs(r) / np.maximum(np.sqrt(np.einsum("ij,ij->i", X, X)), ZERO)).round(10)
    furthest = np.partition(distances, min(count, len(r)) - 1)[:count].max()
    rows = np.flatnonzero(distances <= furthest)
    rows = rows[np.argsort(distances[rows], kind="stable")[:count]]
    return rows, distances[rows]


def _step_in_cell(X: Array, r: Array, signs: Array, B: Array, z: Array) -> Array | None:
    """Minimise ``|z - B step|`` while the residuals take these signs, if they can.

    This is a least distance programme, whose dual is a non-negative least squares problem.
    Only the walls that the step would cross are put into it.
    """
    free, T = _least_squares(B, z)
    step, held = free, signs == 0
    for _ in range(_MAX_STEPS):
        moved = r - X @ step
        crossed = ~held & (signs * moved < _MARGIN / 2)
        if not crossed.any() and (np.abs(moved[signs == 0]) < ZERO).all():
            return step
        rows = np.flatnonzero(crossed)
        held[rows[np.argsort(np.abs(r[rows]), kind="stable")[: 10 + 3 * len(step)]]] = True
        if not len(rows) and step is not free:
            return None
        # Each held wall is an inequality, or two if its residual must stay at zero.
        above, below = np.flatnonzero(held & (signs >= 0)), np.flatnonzero(held & (signs <= 0))
        rows, side = np.r_[above, below], np.repeat([1.0, -1.0], [len(above), len(below)])
        gap = np.where(signs[rows] == 0, -ZERO / 10, _MARGIN)
        dual = np.vstack([-(X[rows] @ T).T * side, gap - side * (r[rows] - X[rows] @ free)])
        target = np.eye(len(dual))[-1]
        try:
            misfit = dual @ nnls(dual, target, maxiter=30 * len(rows))[0] - target
        except (RuntimeError, np.linalg.LinAlgError):
            return None
        if misfit[-1] > -1e-10:
            return None
        step = free - T @ misfit[:-1] / misfit[-1]
    return None


def polish(d: Distance, beta: Array, signs: Array) -> tuple[Array, float]:
    """The lowest point of the cell with these signs, and its distance (infinite if it is empty)."""
    best, last = np.inf, None
    for _ in range(_MAX_STEPS):
        r = d.resid(beta)
        z, slope = d.terms(r, signs), d.h.slope(r)
        inside = np.array_equal(sign(r), signs)
        best = float(z @ z) if inside else np.inf
        if inside and last is not None and np.array_equal(slope, last):
            break  # the scores were linear along the last step, so it was exact
        step = _step_in_cell(d.X, r, signs, d.slopes(r), z)
        if step is None or (last is not None and not inside):
            break
        last = slope
        while inside and d(beta + step) >= (1 - _GAIN) * best:
            step, last = step / 3, slope + 1
            if np.linalg.norm(step) < 1e-5:
                return beta, best
        beta = beta + step
    return beta, best


def _neighbours(d: Distance, beta: Array) -> Iterator[Array]:
    """Sign patterns worth trying next: changes at the nearest walls that lower the terms."""
    r = d.resid(beta)
    signs = sign(r)
    z = d.terms(r, signs)
    rows = _nearest_walls(d.X, r, 2 * len(beta) + 2)[0]
    jumps = d.row_terms(rows, d.h.jumps)
    sizes = np.maximum((jumps**2).sum(axis=1), 1e-300)

    def best_changes(z: Array, signs: Array) -> tuple[Array, Array]:
        change = (signs[rows] - jumps @ z / sizes).round().clip(-1, 1) - signs[rows]
        return change, -change * (2 * jumps @ z + change * sizes)

    # The walls that the point touches can all be crossed at once, without moving.
    touching, crossed, rest = np.abs(r[rows]) < 2 * _MARGIN, signs.copy(), z
    for _ in range(len(rows)):
        change, gain = best_changes(rest, crossed)
        i = np.argmax(gain * touching)
        if gain[i] * touching[i] <= _GAIN * (z @ z):
            break
        crossed[rows[i]] += change[i]
        rest = rest + change[i] * jumps[i]
    if not np.array_equal(crossed, signs):
        yield crossed
    change, gain = best_changes(z, signs)
    for i in np.flatnonzero(gain > _GAIN * (z @ z))[:3]:
        yield signs + change[i] * (np.arange(len(r)) == rows[i])


def walk(d: Distance, beta: Array) -> tuple[Array, bool]:
    """Step 4: move from cell to cell while the distance falls, and say whether it stopped."""
    beta, value = polish(d, beta, sign(d.resid(beta)))
    for _ in range(_MAX_STEPS):
        for signs in _neighbours(d, beta):
            trial, lower = polish(d, beta, signs)
            if lower < (1 - _GAIN) * value:
                beta, value = trial, lower
                break
        else:
            return beta, True
    return beta, False


def _walls(d: Distance, r: Array) -> tuple[Array, Array, Array, Array, float]:
    """The lines within a radius on which a residual meets a jump or a corner of the scores.

    Returns for each line its row of ``X``, the residual's excess over the jump or corner, and the
    vectors by which the sign and the size of that excess enter the terms; and then the radius.
    """
    m = len(r)
    rows, distances = _nearest_walls(d.X, r, min(15 + int(3 * np.sqrt(m)), 200))
    radius = distances[-1] if len(rows) < m else 10 + distances[-1]
    jumps = d.row_terms(rows, d.h.jumps)
    parts = [(d.X[rows], r[rows], jumps, 0 * jumps)]
    for corner in (-d.h.corner, d.h.corner):
        bend = np.diff(d.h.slope(corner * np.array([1 - 1e-9, 1 + 1e-9])), axis=0)[0].round(3)
        rows, distances = _nearest_walls(d.X, r - corner, 200)
        rows = rows[(distances <= radius) & bend.any()]
        bends = d.row_terms(rows, bend * np.sign(corner) / 2)
        parts.append((d.X[rows], r[rows] - corner, 0 * bends, bends))
    X, excess, jumps, bends = map(np.concatenate, zip(*parts, strict=True))
    return X, excess, jumps, bends, radius


def sweep(d: Distance, beta: Array) -> Array:
    """Step 3: the most promising points along the nearby walls, for one or two parameters.

    Along a line the terms are ``z - t b`` from one crossing to the next: exactly for the sign and
    Huber scores, and nearly for curved ones. A sort and two cumulative sums therefore give the
    lowest point of every stretch.
    """
    r = d.resid(beta)
    X, excess, jumps, bends, radius = _walls(d, r)
    origins, directions = np.zeros((1, 1)), np.ones((1, 1))
    if len(beta) == 2:  # follow each wall, and each side of one that has a jump
        sided = np.flatnonzero(jumps.any(axis=1))
        wall = np.r_[np.arange(len(X)), sided, sided]
        offsets = excess[wall] + np.repeat([0, -_MARGIN, _MARGIN], [len(X), len(sided), len(sided)])
        lengths = np.linalg.norm(X[wall], axis=1, keepdims=True).clip(ZERO)
        origins = offsets[:, None] * X[wall] / lengths**2
        directions = X[wall, ::-1] * [-1, 1] / lengths
    # Where each line, origin + t * direction, crosses each wall within the radius.
    reach = np.sqrt((radius**2 - (origins**2).sum(axis=1, keepdims=True)).clip(0))
    start, rate = excess - origins @ X.T, directions @ X.T
    rate[np.abs(rate) < 1e-12] = 0
    crossings = np.divide(start, rate, out=np.full_like(rate, np.inf), where=rate != 0)
    order = np.argsort(crossings, axis=1)
    line = np.arange(len(order))[:, None]
    crossings = crossings[line, order].clip(-reach, reach)
    low = np.hstack([-reach, crossings]) + 10 * _MARGIN
    high = np.hstack([crossings, reach]) - 10 * _MARGIN

    def accumulate(base: Array, size: Array, vectors: Array) -> Array:
        """``base``, plus each wall's change of sign so far times its ``size`` and its vector."""
        steps = vectors.T.take(order, axis=1) * (-2 * np.sign(rate) * size)[line, order]
        before = np.where(rate == 0, sign(start), np.sign(rate)) - sign(excess)
        return np.dstack([(base + (before * size) @ vectors).T, steps]).cumsum(axis=2)

    # On each stretch the distance is the parabola zz - 2 t zb + t^2 bb.
    B, bent = d.slopes(r), bends.any(axis=1)
    z = accumulate(d.terms(r, sign(r)) - origins @ B.T, np.where(bent, start, 1), jumps + bends)
    b = accumulate(directions @ B.T, rate, bends)
    zz, zb, bb = (np.einsum("kij,kij->ij", u, v) for u, v in [(z, z), (z, b), (b, b)])
    t = (zb / (bb + 1e-20 * zz + 1e-300)).clip(low, high)
    values = np.where(low < high, zz - t * (2 * zb - t * bb), np.inf).ravel()

    count = min(len(values), max(20, 5000 // len(r)))
    i, stretch = np.unravel_index(np.argpartition(values, count - 1)[:count], t.shape)
    return beta + origins[i] + t[i, stretch, None] * directions[i]


def search(d: Distance, beta: Array) -> tuple[Array, bool]:
    """The lowest point that can be found from ``beta``, and whether the search came to rest."""
    if len(beta) > 2:
        return walk(d, beta)
    points = np.vstack([beta, sweep(d, beta)])
    cells: dict[bytes, Array] = {}
    for point in points[np.argsort(d(points), kind="stable")]:
        cells.setdefault(sign(d.resid(point)).tobytes(), point)
        if len(cells) == 2 + 150 // len(d.y):
            break
    found = [polish(d, point, np.frombuffer(signs)) for signs, point in cells.items()]
    return walk(d, min(found, key=lambda pair: pair[1])[0])
