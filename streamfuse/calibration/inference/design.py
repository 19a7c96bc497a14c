"""Linear equations in the effects at some points, and how any term enters them: equation (5.1)."""

from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import daxpy
from scipy.sparse import csr_array

from streamfuse.arrays import starts
from streamfuse.calibration.terms.term import Basis, Points, Process, Term
from streamfuse.readings import Floats, Ints, Mask


class Equations(NamedTuple):
    """Each `observed` is a weighted sum of effects at points, plus an error.

    The sums are listed entry by entry, in the order of their rows. The first rows are bins. Any
    after them stand for bins that have been folded, and have no fleeting errors.
    """

    points: Points
    rows: Ints  # by entry
    places: Ints  # by entry, its point
    loadings: Floats  # by effect and entry
    observed: Floats
    bins: int
    noises: dict[str, Floats]  # variances by row, each with a factor that is learnt
    variances: Floats  # by row, the rest of the independent error


class Block(NamedTuple):
    """One draw of a process, at the points of the sensors that it moves."""

    places: Ints
    rows: Ints | slice
    kernel: Floats  # among those points
    loadings: Floats | csr_array  # from the points to the rows; a vector if they are one to one

    def to_rows(self, columns: Floats) -> Floats:
        """Columns over the points, as the rows see them."""
        if self.loadings.ndim == 1:
            return np.asarray(self.loadings[:, None] * columns)
        return np.asarray(self.loadings @ columns)

    def pulled(self, alpha: Floats) -> Floats:
        """The weight of each point in a prediction, from the weights of all the rows."""
        own = alpha[self.rows]
        return np.asarray(self.loadings * own if self.loadings.ndim == 1 else own @ self.loadings)


class Part(NamedTuple):
    """A term's covariance among some rows, for a size of 1."""

    rows: Ints | slice
    matrix: Floats

    def within(self, whole: Floats) -> Floats:
        """Its place in a matrix over all the rows."""
        rows = self.rows
        return whole if isinstance(rows, slice) else whole.take(rows, 0).take(rows, 1)

    def add_to(self, whole: Floats, factor: float) -> None:
        """Add a multiple of it to such a matrix."""
        if isinstance(self.rows, slice):
            daxpy(self.matrix.ravel(), whole.ravel(), a=factor)
        else:
            whole[self.rows[:, None], self.rows] += factor * self.matrix


class Design:
    """Works out each term's share of the equations when it is first asked for."""

    def __init__(self, equations: Equations, earlier: "Design | None" = None) -> None:
        """`earlier` is a design of the same points with other loadings. Its kernels still hold."""
        self.equations, self.size = equations, len(equations.observed)
        self._kernels: dict[object, Floats] = earlier._kernels if earlier else {}
        self._firsts = starts(equations.rows).nonzero()[0]
        self._among: dict[tuple[int, ...], Mask] = earlier._among if earlier else {}
        self._bases: dict[Term, Floats] = {}
        self._columns: dict[Term, Floats] = {}
        # By the sensors of a draw: its entries, rows and points; and if rows repeat, their firsts.
        self._layouts: dict[object, tuple[Ints, Ints, Ints, Mask | None]] = {}
        self._blocks: dict[Term, list[Block]] = {}
        self._parts: dict[Term, list[Part]] = {}

    def among(self, sensors: tuple[int, ...]) -> Mask:
        """The points of these sensors."""
        if sensors not in self._among:
            self._among[sensors] = among(self.equations.points.sensor, sensors)
        return self._among[sensors]

    def basis(self, term: Term) -> Floats:
        """`basis_at` the equations' points."""
        if term not in self._bases:
            self._bases[term] = basis_at(term, self.equations.points)
        return self._bases[term]

    def columns(self, term: Term) -> Floats:
        """A basis as the rows see it."""
        if term not in self._columns:
            self._columns[term] = self.seen(term)
        return self._columns[term]

    def seen(self, term: Term) -> Floats:
        """The same, without keeping it."""
        found = self.by_entry(term)
        return self.summed(
            found * self._entries(term, term.sensors)[:, None] if term.shared else found
        )

    def by_entry(self, term: Term) -> Floats:
        """A basis as each entry of the equations sees it."""
        equations = self.equations
        found = self.basis(term).take(equations.places, 0)
        found *= equations.loadings.take(term.moves, 0).T.reshape(
            len(found), -1 if len(found) else 1
        )
        return found

    def summed(self, entries: Floats) -> Floats:
        """From entries to rows."""
        if len(entries) == 2 * self.equations.bins:  # two entries in each row, which is quicker
            return entries[::2] + entries[1::2]
        return np.add.reduceat(entries, self._firsts)

    def blocks(self, term: Term) -> list[Block]:
        """The draws of a process that any row sees."""
        if term not in self._blocks:
            groups = [term.sensors] if term.shared else [(each,) for each in term.sensors]
            self._blocks[term] = [self._block(term, group) for group in groups]
        return self._blocks[term]

    def parts(self, term: Term) -> list[Part]:
        """The covariance of a process among the rows: equation (5.2)."""
        if term not in self._parts:
            blocks = [each for each in self.blocks(term) if len(each.places)]
            same = all(b.loadings.ndim == 1 and b.kernel is blocks[0].kernel for b in blocks)
            if blocks and same:
                vectors = np.array([each.loadings for each in blocks])
                matrix = np.dot(vectors.T, vectors.copy())  # of one array, it takes a slower route
                matrix *= blocks[0].kernel
                found = [Part(blocks[0].rows, matrix)]
            else:
                found = [Part(b.rows, b.to_rows(b.to_rows(b.kernel).T)) for b in blocks]
            self._parts[term] = found
        return self._parts[term]

    def reach(self, term: Term, block: Block) -> tuple[Ints, Floats]:
        """All the points that a draw moves, and its covariance from those to the block's."""
        assert isinstance(term.shape, Process)
        if not term.shared:
            return block.places, block.kernel
        points = self.equations.points
        places = self.among(term.sensors).nonzero()[0]
        if (key := (term.shape, term.sensors, "reach")) not in self._kernels:
            self._kernels[key] = term.shape.matrix(points.take(places), points.take(block.places))
        return places, self._kernels[key]

    def _entries(self, term: Term, sensors: tuple[int, ...]) -> Mask:
        """Those through which these sensors' share of a term is seen."""
        equations, sides = self.equations, 2 * self.equations.bins
        own = self.among(sensors)[equations.places]
        if term.shared:
            own[:sides] &= np.not_equal(own[:sides:2], own[1:sides:2]).repeat(2)
        own[sides:] &= not (isinstance(term.shape, Process) and term.shape.fleeting)
        return own

    def _block(self, term: Term, sensors: tuple[int, ...]) -> Block:
        equations, shape = self.equations, term.shape
        assert isinstance(shape, Process) and isinstance(term.moves, int)
        if (key := (sensors, term.shared, shape.fleeting)) not in self._layouts:
            entries = self._entries(term, sensors).nonzero()[0]
            rows = equations.rows[entries]
            firsts = starts(rows)
            new = None if firsts.all() else firsts
            self._layouts[key] = entries, rows, equations.places[entries], new
        entries, rows, places, new = self._layouts[key]
        same = rows.tobytes() if shape.fleeting else (sensors, term.shared)
        loadings: Floats | csr_array = equations.loadings[term.moves].take(entries)
        if new is not None:
            places, columns = np.unique(places, return_inverse=True)
            edges, rows = np.append(new.nonzero()[0], len(rows)), rows[new]
            loadings = csr_array((loadings, columns, edges), (len(rows), len(places)))
        if (shape, same) not in self._kernels:
            points = equations.points.take(places)
            kernel = shape.matrix(points, points) if len(places) else np.empty((0, 0))
            self._kernels[shape, same] = kernel
        whole = len(rows) == self.size
        return Block(places, slice(None) if whole else rows, self._kernels[shape, same], loadings)


def among(sensors: Ints, some: tuple[int, ...]) -> Mask:
    """Which of the sensors are among some."""
    found: Mask = sensors == some[0]
    for each in some[1:]:
        found |= sensors == each
    return found


def basis_at(term: Term, points: Points) -> Floats:
    """A term's basis, with zeros at the points of sensors that it does not move."""
    assert isinstance(term.shape, Basis)
    return term.shape.columns(points) * among(points.sensor, term.sensors)[:, None]
