"""The result that a state of `solve` stands for."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._problem.result import Result, Status
from .._problem.trees import replace
from .arrays import Arrays, largest, total, where
from .flow import choose
from .merit.fronts import TermFront
from .merit.merit import Merit
from .state import Best, State, is_in, sealed
from .verdicts.logbook import beats, is_gross


def result_of(merit: Merit, system: str, state: State, unfinished: Array, tol: Array) -> Result:
    """A state that is still running gets the status `unfinished`."""
    phase, best = state.course.phase, state.logbook.best
    if merit.domain.restricts:
        best = _in_the_domain(merit, state, tol)
    return Result(
        x=merit.bound.unravel(best.x),
        objective=best.marks.objective,
        violation=best.marks.violation,
        status=where(phase < 0, unfinished, phase),
        epochs=state.epochs,
        history=state.logbook.history,
        state=sealed(state),
        violations=_by_term(merit, _violations(merit, best), True, lambda _, each: each),
        work=replace(state.work, system=system),
        stationarity=best.marks.stationarity,
        gap=best.marks.gap,
        _doubt=state.course.doubt,
        _determinants=_with_determinants(merit),
        _kinks=unrecognised_kinks(merit.bound),
        **public_multipliers(merit, best.multipliers),
    )


def _violations(merit: Merit, best: Best) -> Arrays:
    """Rows that another one implies are idle in ψ, but may be violated too."""
    found = list(best.violations)
    for part, places in zip(merit.terms, merit.places, strict=False):
        if part.matrix_rows or (part.split and part.split.folds_rows):
            found[places.stop - 1] = jnp.maximum(TermFront(part.term, True).leaves(best.x), 0)
    return found


def _with_determinants(merit: Merit) -> tuple[str, ...]:
    """The labels of such terms."""
    rows = (part.term.rows for part in merit.terms)
    return tuple(r.label for r in rows if r.fn.form.names & {"slogdet", "det", "cholesky"})


def unrecognised_kinks(bound: Any) -> tuple[str, ...]:
    """The terms that may have kinks without multipliers, each with the operations at fault."""
    names = ((term.rows.label, term.rows.kinks.unrecognised) for term in bound.terms)
    return tuple(f"{label}: {', '.join(own)}" for label, own in names if own)


def public_multipliers(merit: Merit, multipliers: Arrays) -> dict[str, Any]:
    """The fields of a `Result` that hold them."""
    bounds = jnp.zeros((2, merit.n, 1), merit.dtype)
    lower, upper = (bounds if merit.bounds is None else multipliers[merit.bounds])[..., 0]
    return {
        "multipliers": _by_term(merit, multipliers, True, lambda part, u: part.public(u)),
        "objective_multipliers": _by_term(
            merit, multipliers, False, lambda part, u: part.public(u)
        ),
        "bound_multipliers": merit.bound.unravel(upper - lower),
    }


def _by_term(merit: Merit, by_site: Arrays, constraints: bool, convert: Any) -> tuple[Any, ...]:
    """For each term of the constraints or the objective, an array shaped like its rows.

    A `Cost` has None.
    """
    own = {part.term: (part, each) for part, each in merit.by_part(by_site)}
    arrays = []
    for term in (term for term in merit.bound.all_terms if term.rows.is_constraint == constraints):
        if term.rows.is_cost or term not in own:
            arrays.append(None if term.rows.is_cost else jnp.zeros(term.shape, merit.dtype))
        else:
            part, each = own[term]
            arrays.append(term.without_padding(convert(part, each[-1])).reshape(term.shape))
    return tuple(arrays)


def _in_the_domain(merit: Merit, state: State, tol: Array) -> Best:
    """The best point, moved there; or the start, if that move has made it the worse one."""
    phase, best, scales = state.course.phase, state.logbook.best, state.scales

    def measured(x: Array) -> Best:
        zero, violations = merit.number(0), list(best.violations)
        costs, peaks, distances = [zero], [merit.bound.negative_part(x).max()], [zero]
        for part, places in zip(merit.terms, merit.places, strict=False):
            leaves = [front.leaves(x) for front in part.fronts]
            rows = part.exact(leaves, scales.signs[places]).rows
            if not part.is_constraint:
                costs.append(rows.sum())
                continue
            excess = part.sites[-1].kind.violation(rows)
            violations[places.stop - 1] = excess[..., 0]
            peaks.append(excess.max())
            distances.append((excess / scales.steepness[places][-1]).max())
        violation = largest(peaks)
        gross = is_gross(violation, largest(distances), scales.distance, tol)
        marks = best.marks._replace(objective=total(costs), violation=violation, gross=gross)
        return Best(x, [], violations, marks)

    both = jax.vmap(measured)(jnp.stack([merit.domain.inside(best.x), state.course.start]))
    moved, start = (jax.tree.map(lambda each, i=i: each[i], both) for i in (0, 1))
    worse = beats(start.marks, moved.marks) | (moved.marks.gross & ~start.marks.gross)
    moved = choose(worse & ~is_in(phase, Status.INFEASIBLE), start, moved)
    # The point of these verdicts was measured in the domain, and keeps the figures that it had.
    checked = is_in(phase, Status.SOLVED, Status.UNBOUNDED)
    return choose(checked, best, moved._replace(multipliers=best.multipliers))
