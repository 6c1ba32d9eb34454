"""Which terms have working sets, and of how many records. Times are in nanoseconds."""

import jax

from .. import constants
from .merit import Merit
from .terms import TermPart


def sizes_of(merit: Merit) -> dict[int, int]:
    """By the number of the term. The others stay whole."""
    n, terms = merit.n, merit.terms
    sizes = {i: size for i, part in enumerate(terms) if (size := _size(part, n))}
    slow = (terms[i] for i in sizes if _is_slow(terms[i], n))
    time = sum(part.term.count * _step_time(part, n) for part in slow)
    speed = 1 if jax.default_backend() == "cpu" else constants.ACCELERATOR_SPEED
    return sizes if time >= speed * constants.WORTH_A_FOLD and n <= constants.DENSE_LIMIT else {}


def _size(part: TermPart, n: int) -> int | None:
    term, rows, step = part.term, rows_in_a_record(part, n), _step_time(part, n)
    # Every equality holds, and a matrix has no cheap measure of its slack.
    if part.matrix_rows or (part.is_constraint and not term.rows.one_sided):
        return None
    read = constants.RECORD_TIME + term.rows.record_entries * constants.ENTRY_TIME
    time = max(constants.STEP_SHARE * term.count * read, constants.LEAST_STEP_TIME)
    sizes = [constants.LEAST_RECORDS, time / step]
    if _has_corners(part):
        sizes.append(min(constants.ROOM * n, constants.ROOM_SHARE * term.count))
        # A cost's sample must be large to be fair. More rows only help, so they go by their price.
        price = step / _row_time(n) if part.is_constraint else rows
        sizes.append(constants.CORNER_ROWS * n / price)
    if has_curvature(part):
        sizes.append(constants.CURVED_ROWS * n / rows)
    return int(max(sizes)) if constants.LEAST_THINNING * max(sizes) <= term.count else None


def _is_slow(part: TermPart, n: int) -> bool:
    """A smooth cost needs few steps, and a quadratic's Hessian is computed only once."""
    return _has_corners(part) or (n >= constants.SMOOTH_FROM and not part.term.rows.quadratic)


def _row_time(n: int) -> float:
    """What a row of a data matrix adds to a step. K is symmetric, but all of it is computed."""
    return constants.CORNER_TIME + n**2 * constants.PRODUCT_TIME / 2


def _step_time(part: TermPart, n: int) -> float:
    """And what a record adds."""
    values = part.term.rows.footprint * constants.VALUE_TIME
    return rows_in_a_record(part, n) * _row_time(n) + values


def rows_in_a_record(part: TermPart, n: int) -> int:
    return max(part.term.rows.record_entries // n, 1)


def _has_corners(part: TermPart) -> bool:
    return any(site.owner for site in part.sites)


def has_curvature(part: TermPart) -> bool:
    """Of which a working set must hold a fair sample. A row that is left out has none.

    A kink that the records have in common counts, since each of them adds to its weight.
    """
    curves = any(not site.owner or site.kind.curves(site.shape[-1]) for site in part.sites)
    return not part.is_constraint and (curves or not part.straight)
