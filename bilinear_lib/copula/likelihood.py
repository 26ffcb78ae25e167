r"""The joint likelihood of several GLMs and a copula: its derivatives, maximum and sandwich.

A row's log-likelihood depends on the parameters through a few numbers only: each margin's linear
predictor and dispersion, and the copula's parameters. Derivatives are taken with respect to those
numbers, summed over cells, and only then multiplied by the cells' design matrices.

An estimator solves ``sum_i psi_i = 0``. With ``A`` minus the derivative of that sum, and ``B`` the
sum of ``psi_i psi_i'``, its covariance is ``A^-1 B A^-T`` (Joe, 2005).
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import combinations_with_replacement, pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse

from bilinear_lib._core import Array, Codes, Record, check_limit
from bilinear_lib._families import Family, Link
from bilinear_lib.copula.base import MAX_VALUES, Copula

Margins = Sequence[tuple[Array, float]]  # the shift and the dispersion of each

MAX_PARAMETERS = 3000
_STEP = 1e-3  # for central differences, as a fraction of a standard deviation or of a dispersion


class Block(NamedTuple):
    """Parameters that act on row ``i`` through ``X[codes[i]]``; or, with no codes, one scalar."""

    codes: Any = None
    X: Any = None

    def total(self, w: Array) -> Array:
        """The sum over rows of ``w`` times the row of the design."""
        if self.codes is None:
            return np.array([w.sum()])
        return self.X.T @ np.bincount(self.codes, w, self.X.shape[0])

    def cross(self, other: "Block", w: Array) -> Array:
        """The sum over rows of ``w`` times the outer product of two blocks' rows."""
        if self.codes is None:
            return other.total(w)[None]
        if other.codes is None:
            return self.total(w)[:, None]
        if self.codes is other.codes:
            pairs = sparse.diags_array(np.bincount(self.codes, w, self.X.shape[0]))
        else:
            pairs = sparse.csr_array((w, (self.codes, other.codes)))
        product = self.X.T @ (pairs @ other.X)
        return product.toarray() if sparse.issparse(product) else product

    def by_group(self, groups: Codes, w: Array) -> sparse.csr_array:
        """As :meth:`total`, with one row for each group."""
        if self.codes is None:
            return sparse.csr_array(np.bincount(groups, w)[:, None])
        return sparse.csr_array((w, (groups, self.codes))) @ sparse.csr_array(self.X)


class Response(Record):
    """One margin. Its cells have the linear predictor ``start + X @ shift``."""

    y: Array
    weights: Array | None
    exposure: Array | None
    block: Block
    start: Array
    family: Family
    link: Link

    def _rows(self, by_cell: Array) -> Array:
        values = by_cell.take(self.block.codes)
        return values if self.exposure is None else values * self.exposure

    def moments(self, shift: Array, phi: float) -> tuple[Array, Any]:
        """Each row's mean and dispersion."""
        mu = self._rows(self.link.inverse(self.start + self.block.X @ shift))
        return mu, phi if self.weights is None else phi / self.weights

    def derivatives(self, shift: Array, phi: float) -> tuple[Array, Array]:
        """First and second derivatives of ``v`` and of the log density, in ``eta`` and ``phi``.

        The arrays are indexed by (function, variable, row) and (function, pair, row), where the
        pairs are eta twice, eta with phi, and phi twice.
        """
        (mu, each), family = self.moments(shift, phi), self.family
        deviation = np.sqrt(each * mu**family.power)
        h = _STEP * (np.minimum(deviation, mu) if family.power else deviation)
        k = _STEP * phi

        def at(i: int, j: int) -> Array:
            moved = self.y, mu + i * h, each * (1 + j * _STEP)
            return np.array([family.transform(*moved), family.logpdf(*moved)])

        centre, right, left, up, down = at(0, 0), at(1, 0), at(-1, 0), at(0, 1), at(0, -1)
        bend_mu, bend_phi = right + left - 2 * centre, up + down - 2 * centre
        twist = (at(1, 1) + at(-1, -1) - 2 * centre - bend_mu - bend_phi) / (2 * h * k)
        by_mu = (right - left) / (2 * h)

        def slope_at(eta: Array) -> Array:
            return self.link.slope(eta, self.link.inverse(eta))

        eta = self.start + self.block.X @ shift
        nudge = 1e-5 * (np.abs(eta) if self.link.power else 1.0) + 1e-100
        slope = self._rows(slope_at(eta))
        curve = self._rows((slope_at(eta + nudge) - slope_at(eta - nudge)) / (2 * nudge))
        first = [by_mu * slope, (up - down) / (2 * k)]
        second = [bend_mu * (slope / h) ** 2 + by_mu * curve, twist * slope, bend_phi / k**2]
        return np.stack(first, axis=1), np.stack(second, axis=1)


class JointLikelihood:
    """The model at one value of its parameters. Everything is computed when first asked for.

    The parameters are ordered as each margin's ``shift`` and ``phi``, and then the copula's.
    """

    def __init__(
        self, responses: Sequence[Response], margins: Margins, copula: Copula, v: Any = None
    ) -> None:
        self.responses, self.margins, self.copula = responses, margins, copula
        self.v = transforms(responses, margins) if v is None else v
        self.blocks = [block for r in responses for block in (r.block, Block())]
        self.blocks += [Block()] * len(copula._vector)
        ends = np.cumsum([0] + [1 if b.codes is None else b.X.shape[1] for b in self.blocks])
        self.slices = [slice(*pair) for pair in pairwise(ends)]
        self.size = int(ends[-1])

    @cached_property
    def value(self) -> float:
        """The log-likelihood."""
        total = self.copula._log_density(self.copula._prepare(self.v)).sum()
        for response, margin in zip(self.responses, self.margins, strict=True):
            total += response.family.logpdf(response.y, *response.moments(*margin)).sum()
        return float(total)

    def moved(self, step: Array) -> "JointLikelihood | None":
        """The model after a change to its parameters, or None if they leave their range."""
        margins = []
        for j, (shift, phi) in enumerate(self.margins):
            response = self.responses[j]
            shift, phi = shift + step[self.slices[2 * j]], phi + step[self.slices[2 * j + 1]].item()
            if phi <= 0 or not response.family.admits(response.moments(shift, phi)[0]).all():
                return None
            margins.append((shift, phi))
        theta = self.copula._vector
        try:
            copula = self.copula._with(theta + step[self.size - len(theta) :])
        except ValueError:
            return None
        return JointLikelihood(self.responses, margins, copula) if copula._step() > 0 else None

    def _assemble(self, entries: Iterator[tuple[int, int, Array]]) -> Array:
        """A symmetric matrix from the rows' values for each pair of blocks, given once."""
        matrix = np.zeros((self.size, self.size))
        for a, b, w in entries:
            part = self.blocks[a].cross(self.blocks[b], w)
            matrix[self.slices[b], self.slices[a]] = part.T
            matrix[self.slices[a], self.slices[b]] = part
        return matrix

    def equations(self, joint: bool, free: bool = True) -> tuple[list[Array], Array]:
        """Each row's estimating functions, by block, and minus the derivative of their sum.

        If ``joint`` they are the scores of the whole likelihood. Otherwise each margin has only
        its own score, as in inference for margins. Unless ``free``, the copula is held fixed.
        """
        copula, (d, n) = self.copula, self.v.shape
        subject, remedy = "a joint fit or a sandwich", "keep to the estimates of method='ifm', or"
        check_limit(subject, self.size, MAX_PARAMETERS, "parameters", f"{remedy} merge levels")
        most = MAX_VALUES // (12 * d + 3 * len(copula._vector))
        check_limit(subject, n, most, "rows of this model", f"{remedy} fit a sample of the rows")
        pairs = zip(self.responses, self.margins, strict=True)
        first, second = zip(*(r.derivatives(*margin) for r, margin in pairs), strict=True)
        points = copula._prepare(self.v)
        # A margin's score is its own, plus the copula's pull on v times the derivative of v.
        pull = copula._gradient(points) if joint else np.zeros((d, 1))
        scores = [first[j][1, a] + pull[j] * first[j][0, a] for j in range(d) for a in (0, 1)]
        scores += list(copula._score(points)) if free else []

        def by_v(k: int) -> Array:
            move = 1e-5 * np.eye(d)[:, [k]]
            above, below = (copula._gradient(copula._prepare(self.v + m)) for m in (move, -move))
            return (above - below) / 2e-5

        def entries() -> Iterator[tuple[int, int, Array]]:
            # Block 2 j is margin j's linear predictor, and block 2 j + 1 its dispersion.
            for k in range(d):
                bend = by_v(k) if joint else np.zeros((d, 1))
                for b in (0, 1):
                    for j, a in (divmod(i, 2) for i in range(0 if joint else 2 * k, 2 * k + b + 1)):
                        w = bend[j] * first[j][0, a] * first[k][0, b]
                        if j == k:
                            w += second[k][1, a + b] + pull[k] * second[k][0, a + b]
                        yield 2 * j + a, 2 * k + b, w
            # The copula's parameters come last, and are differenced.
            theta, h = copula._vector, copula._step()
            for m, move in enumerate(h * np.eye(len(theta) * free)):
                above, below = copula._with(theta + move), copula._with(theta - move)
                mixed = (above._gradient(points) - below._gradient(points)) / (2 * h)
                for j, a in (divmod(i, 2) for i in range(2 * d)):
                    yield 2 * j + a, 2 * d + m, mixed[j] * first[j][0, a]
                change = above._total_score(points) - below._total_score(points)
                for other in range(m + 1):
                    yield 2 * d + other, 2 * d + m, change[[other]] / (2 * h)

        slope, split = -self._assemble(entries()), self.slices[2 * d - 1].stop
        if not joint:
            slope[:split, split:] = 0  # the first stage does not see the copula
        return scores, slope if free else slope[:split, :split]

    def _outer(self, scores: list[Array]) -> Array:
        pairs = combinations_with_replacement(range(len(scores)), 2)
        size = self.slices[len(scores) - 1].stop
        return self._assemble((a, b, scores[a] * scores[b]) for a, b in pairs)[:size, :size]

    def sandwich(self, joint: bool, free: bool, groups: Codes | None) -> Array:
        """The covariance ``A^-1 B A^-T`` of the root of :meth:`equations`."""
        scores, A = self.equations(joint, free)
        if groups is None:
            B = self._outer(scores)
        else:
            blocks = zip(self.blocks, scores, strict=False)
            sums = sparse.hstack([block.by_group(groups, w) for block, w in blocks], format="csr")
            B = (sums.T @ sums).toarray()
        scale = np.abs(np.diag(A)) ** -0.5
        inverse = scale[:, None] * np.linalg.inv(scale[:, None] * A * scale) * scale
        covariance = inverse @ B @ inverse.T
        return (covariance + covariance.T) / 2

    def newton_step(self) -> tuple[Array, float]:
        """Newton's step, and its largest element in standard errors.

        Where the likelihood is not concave, the scores' outer product replaces the Hessian.
        """
        # Step 2 of the joint one-step estimator: the gradient S, and J, minus the Hessian.
        scores, information = self.equations(joint=True)
        gradient = np.concatenate([b.total(w) for b, w in zip(self.blocks, scores, strict=True)])
        try:
            inverse = linalg.cho_solve(linalg.cho_factor(information), np.eye(self.size))
        except linalg.LinAlgError:
            scale = np.abs(np.diag(information)) ** -0.5
            scaled = scale[:, None] * self._outer(scores) * scale + 1e-3 * np.eye(self.size)
            inverse = scale[:, None] * np.linalg.inv(scaled) * scale
        step = inverse @ gradient
        return step, float(np.max(np.abs(step) / np.sqrt(np.diag(inverse))))


def transforms(responses: Sequence[Response], margins: Margins) -> Array:
    """``v = log(-log(F(y)))`` for each margin and row."""
    pairs = zip(responses, margins, strict=True)
    return np.array([r.family.transform(r.y, *r.moments(*margin)) for r, margin in pairs])


def newton(model: JointLikelihood, max_iter: int, tol: float) -> tuple[JointLikelihood, int, float]:
    """Newton's method, halving any step that would lower the likelihood.

    One step is the book's algorithm "Joint one-step estimator", whose step 1 gives ``model``.
    Returns the model, the steps taken, and the size of the next step in standard errors.
    """
    step, size = model.newton_step()
    for n_iter in range(max_iter):
        if size <= tol:
            return model, n_iter, size
        for halvings in range(30):  # Step 3: add J^-1 S. Maximum likelihood repeats steps 2 and 3.
            with np.errstate(all="ignore"):
                trial = model.moved(step / 2**halvings)
                # The gain from a very short step is below the error of the numerical gradient.
                if trial is not None and (size < 1e-2 or trial.value >= model.value):
                    break
        else:
            return model, n_iter, size
        model = trial
        step, size = model.newton_step()
    return model, max_iter, size
