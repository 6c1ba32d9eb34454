"""Every tuning constant of `solve`, with its reason.

Lengths are in scaled variables, and the *size* of x is its norm plus a typical distance to the
rows. The *natural* ρ is the one at which that distance costs as much as the objective's slope.
docs/method.md lists the sources that are named here.
"""

import functools
from typing import NamedTuple

import numpy as np

DEFAULT_TOL = {np.dtype(np.float64): 1e-6, np.dtype(np.float32): 1e-4}
# The first half of the history's slots get an entry each turn. The rest are this factor apart in
# epochs, which lasts for any budget.
HISTORY_SLOTS, HISTORY_SPACING = 256, 1.14

# --- Scaling: Ruiz's equilibration, with the norms estimated by Hutchinson's probes

# Each sweep measures the rows, and all but the last then set the units. More would drive the units
# apart without limit where no scaling is exact, as in many LPs.
FIRST_SWEEPS = 3
# They start from the costs' own units if these differ by this factor.
UNITS_APART = 1e4
# They estimate a norm to about 25%, which is enough for a unit.
PROBES = 8
# Differences between the columns' logarithms up to this are that estimate's noise.
COLUMN_NOISE = 0.3
# The columns count as balanced once no unit would change by e to this power.
BALANCED = 1.0
# Bounds such as 1e20 stand for infinity, and say nothing about the problem's size.
AS_GOOD_AS_INFINITE = 1e15
# Curved rows are measured again once x has moved by this share of its distance from the rows.
RESCALE_SHARE = 0.5
# A warm start's ρ suited a finished solve, and is too stiff for a new one. It keeps the root of
# its ratio to the natural ρ, up to this ratio.
MOST_WARM_RATIO = 1e4

# --- aIR-IG

# The warm-up leaves fewer rows active, which pays once a Hessian of all of them would take so many
# products.
WORTH_WARMING_UP = 5e8
# The first few hundred steps bring nearly all of the warm-up's benefit (docs/benchmarks.md).
WARM_UP_STEPS, MOST_WARM_UP_EPOCHS = 300, 40
# A round is long enough to creep along the floor of a kinked valley, and grows as steps shorten.
ROUND_STEPS, LEAST_ROUND_EPOCHS, ROUND_GROWTH = 600, 6, 1.2
# Even a small budget must hold enough rounds for the step to shrink.
LEAST_ROUNDS = 12
# Within a round the step falls as 1/√k, by this factor in all.
ROUND_DECAY = 3.0
# No step is longer than this many typical ones.
LONGEST_STRIDE = 2.0
# The weights of the average grow as k to this power, which forgets the first, long steps.
AVERAGE_POWER = 3
# The share of each epoch in the running norm of a typical direction.
NORM_UPDATE = 0.1
# The step doubles if the average moved by this share of all the steps laid end to end.
STRAIGHT_PATH = 0.15
# While the average still moves, the step shrinks by this share of a halving in each round.
SLOW_HALVING = 0.25
# ρ = 1/η grows by this factor for each halving: more slowly, as in the published schedules.
RHO_PER_HALVING = 1.5
# After this many halvings the step is lost in the tolerance.
MOST_HALVINGS = 22
# After the polish it also stops once so many rounds change ψ by less than so many tolerances.
MOST_IDLE_ROUNDS, IDLE_GAIN = 2, 10.0
# aIR-IG has no multipliers, so when it takes over from the polish its ρ is this many natural ones.
AIRIG_RHO = 10.0

# --- Which linear system

# Nanoseconds on a CPU for a product within dense matrices or within a band, and for an entry of any
# other array. An entry that is scattered costs so many of those.
PRODUCT_TIME, BAND_TIME, ENTRY_TIME, SCATTERED_COST = 0.1, 0.4, 1.0, 8
# Conjugate gradients often fail where a factor would not. So a dense one that takes at most this
# long is always preferred, as is a sparse step that takes at most this much longer than theirs.
QUICK_FACTOR, FAILURE_TIME = 1.13e8, 1e9
# A dense step that takes less is not worth the search for a sparse one, or its compilation.
WORTH_A_SEARCH = 1e7
# A dense matrix may have so many variables, and a sparse factor so many entries and products.
DENSE_LIMIT, LARGEST_FACTOR, MOST_FACTOR_PRODUCTS = 4096, 2**26, 1e10
# A row or a variable is dense with so many times √n entries, and a border holds so many of them.
DENSE_LENGTH, MOST_BORDER = 4.0, 64
# No other variable may be coupled to more than this many, since each costs a product.
MOST_COLOURS = 256
# Another order may do better than a band of this width.
WIDE_BAND = 64

# --- Newton's method on ψ (Qi and Sun), damped in proportion to the gradient (Fan and Yuan)

# A Jacobian of up to so many entries is held as a matrix, and saves passes and their compilation.
# One that is computed only once may be larger. One that is not may take so many passes.
LARGEST_JACOBIAN, LARGEST_FIXED_JACOBIAN, MOST_JACOBIAN_PASSES = 2**22, 2**25, 4
# Where ψ is linear, a step is at least the size of x divided by this.
MOST_DAMPING = 0.1
# As in a trust region, the damping falls after a nearly full step, and rises after a short one.
FULL_STEP, DAMPING_FALL = 0.9, 0.25
SHORT_STEP, DAMPING_RISE = 0.3, 2.0
# A damped step that went this far beyond its direction is followed by one that does not.
LONG_STEP = 1.5
# A step is at most this many times the size of x, so that a runaway is seen before it overflows.
LONGEST_STEP = 1e3
# A failed factorisation is tried again with this much more on its unit diagonal, up to the limit.
SHIFT_GROWTH, LARGEST_SHIFT = 30.0, 1e4
# The costs' Hessian is sampled if all of it would take this many products.
COSTLY_HESSIAN = 2e8
# A first sample holds this many data entries for each entry of the Hessian, and so many records.
SAMPLE_ENTRIES, LEAST_SAMPLE = 64, 32
# A sampled Hessian that predicts the gradient's change to this share gets a BFGS update.
ROUGHLY_RIGHT = 0.3

# What a shortened step has shown of the curvature replaces this share of what was known along it,
# so that rounding leaves the rest positive. After any other step, this share of it all is kept.
SECANT_LOSS, SECANT_DECAY = 0.9, 0.1

# --- Working sets, and excursions on them

# Their passes are more to compile, which pays from so many data entries, and for a set that holds
# at most one record in so many.
LEAST_DRAWN_ENTRIES, WORTH_DRAWING = 2**17, 3
# A set aims at this share of the records, within so many data points for each variable. A sample of
# k·n points knows a Hessian to about 1/√k, and a smooth cost has no other way to become exact.
DRAWN_SHARE, LEAST_DRAWN, MOST_DRAWN, DRAWN_FOR_A_COST = 1 / 8, 10, 25, 128
# Whatever n is, steps on so many records take hardly longer than on none; and steps on this share
# of them take about as long as the passes over all.
FEW_RECORDS, LEAST_DRAWN_SHARE = 2500, 1 / 32
# The first to be drawn are so many times the stiff records, and at least this share of the set.
STIFF_MARGIN, NEAREST_SHARE = 1.2, 1 / 3
# Where far records matter too, they get about this share of it, and so may those that are so many
# times rarer than the mean.
SPREAD_SHARE, RARE = 0.5, 4.0
# Conjugate gradients use a set only if the stiff records fill at most this share of it.
FULLEST = 0.6
# A walk on the model ends at this share of its first gradient, or after so many steps.
FOLLOWED_ACCURACY, MOST_FOLLOWING_STEPS = 0.03, 30
# An excursion ends at this share of the sample's estimated error; at this share of its first
# gradient, if there is no estimate; at this share of the tolerance; or after so many legs.
TRUSTED_NOISE, SAMPLED_ACCURACY, EXCURSION_ACCURACY, MOST_LEGS = 0.5, 0.03, 0.1, 30
# It updates the multipliers only while so few of the records left out can have met their corners.
MOST_ENDANGERED = 30
# Unless it ends the solve, ρ keeps at most this much of its growth.
MOST_RHO_LEAP = 25.0
# It is given up after so many attempts, and is poor if it had to be cut to this length.
MOST_LEAP_TRIES, POOR_EXCURSION = 3, 0.1
# Each one adds 1 to a debt, and a poor one this much. An update takes some off. At the limit, the
# steps are taken on all the data.
POOR_DEBT, FORGIVEN_DEBT, MOST_DEBT = 4, 8, 12

# --- Interior steps (Mehrotra)

# With fewer variables or rows, Newton's method sorts out the active ones as quickly.
LEAST_INTERIOR = 12
# The start is moved inside by this share of a typical slack, and a step goes this share of the way
# to the boundary.
FIRST_CENTRING, TO_THE_BOUNDARY = 0.1, 0.995
# The steps end at this share of the tolerance, which leaves Newton's method little to mend. An
# objective counts as at least this share of its natural size.
INTERIOR_ACCURACY, SMALLEST_INTERIOR = 1e-5, 1e-3
# They are given up after so many, or so many in a row without progress.
MOST_INTERIOR, MOST_IDLE_INTERIOR = 80, 8
# With so few entries in band and border, Python would take most of their time: they are compiled.
SHORT_CHAIN = 2**13

# --- Without a matrix

# An inexact Newton step (Dembo, Eisenstat and Steihaug) ends at this share of the first gradient.
FORCING_TERM, MOST_MODEL_PASSES = 0.05, 300
# Products with random signs that estimate the Hessian's diagonal.
DIAGONAL_PROBES = 4
# A variable that nothing holds yet will meet rows as soon as it moves: it gets this share of ρ.
PRECONDITIONER_FLOOR = 1e-3
# For derivatives, where refinement supplies the remaining digits.
CG_TOL, MOST_CG_STEPS = 1e-3, 2000
MOST_REFINEMENTS, LEAST_REFINEMENTS, REFINEMENT_PROGRESS = 60, 3, 0.95

# --- Line searches

# On the model, the search ends at this share of the first slope, as in Wolfe's curvature condition.
# Conjugate directions need it nearly exact.
NEWTON_CURVATURE, CONJUGATE_CURVATURE = 2e-2, 1e-3
# Or it ends once the bracket is this narrow. Without a lower end, it divides the upper one.
NARROWEST_BRACKET, BRACKET_SHRINK, MOST_LINE_TRIES = 1e-9, 8.0, 40
# On the true ψ, Armijo's test; a failure interpolates a parabola, within the usual safeguards.
ARMIJO, MOST_BACKTRACKS = 1e-4, 25
LEAST_BACKTRACK, MOST_BACKTRACK, BLIND_BACKTRACK = 0.1, 0.5, 0.25
# A step that Armijo's test cut to this share of the model's must gain more than half of ψ's digits.
CUT_SHORT = 1e-4

# --- When a subproblem is over (Rockafellar's inexact method of multipliers)

# Its gradient must be this share of the multipliers' change. A stiff or stagnant problem hides its
# error in flat directions, so the share falls with this power of ρ, and by this factor.
INNER_ACCURACY, STIFFNESS_POWER, STAGNANT_ACCURACY = 0.5, 0.4, 0.01
# Or the stationarity residual is this share of the tolerance.
AMPLE_STATIONARITY = 0.01
# With no objective there is no multiplier to go by, and the gradient must fall by this factor.
FEASIBILITY_ACCURACY = 1e-6
MOST_INNER_STEPS = 100
# A null step lowers neither ψ nor the gradient by this factor. Four in a row end the subproblem,
# but a step below half length has at least changed the active rows, and counts a fifth as much.
GRADIENT_PROGRESS, MOST_NULL_STEPS, HALF_STEP, SHORT_NULL_STEP = 0.7, 4.0, 0.5, 0.2

# --- Between subproblems

# A growing ρ makes the multipliers converge superlinearly (Bertsekas). On the public problems this
# factor at every update takes fewer steps than ten only when progress is slow. It ends once the
# infeasibility is this share of the tolerance.
RHO_GROWTH, AMPLE_FEASIBILITY = 5.0, 0.1
# Conjugate gradients pay for a large ρ, so there it grows only if the infeasibility has not fallen
# by this factor (Powell).
SUFFICIENT_PROGRESS = 0.25
# An infeasibility above this share of the last is stagnant, and twice in a row is suspicious.
STAGNATION, SUSPICIOUS_STAGNATION = 0.9, 2
# A phase stalls after so many updates that did not cut the error by this factor. One that raised
# ρ does not count, and one that ended in null steps counts several times.
PATIENCE, ERROR_PROGRESS, STUCK_UPDATES = 12, 0.5, 3
# The least violation has the domain this much stiffer than the rows, in so many updates.
LEAST_VIOLATION_RHO, LEAST_VIOLATION_UPDATES = 1e3, 6

# --- Bare kinks

# A kink is near its corner within so many times the distance of any whose multiplier is free.
NEAR_CORNER = 4.0
# For derivatives, a kink holds z if its force is so many times what the natural ρ would make of z.
FIRMLY_HELD = 10.0
# A dormant norm is near its corner once ψ curves so many times more than the natural ρ.
SHARP_CURVATURE = 1e3
# A program cannot wake a norm. Above this many entries, their multipliers would cost it more than
# all the rest of a solve, so it leaves them dormant.
MOST_NORM_ENTRIES = 2**18

# --- The log barrier, for functions that are undefined beyond a bound (Fiacco and McCormick)

# x is put this share of its mean size inside the bounds: at the start, and once it has hit them.
START_MARGIN, BARRIER_MARGIN = 1e-2, 1e-3
# The weight starts at this share of Σ |x ∇f| / n, and shrinks at each update until its part of
# the gap is this share of the tolerance.
FIRST_BARRIER, BARRIER_SHRINK, BARRIER_GAP = 0.01, 0.1, 0.02

# --- Verdicts

# Below this optimality error, the error ranks points better than the objective can.
NEARLY_SOLVED = 1e-3
# A penalty weight above the multipliers' sum is exact (Han and Mangasarian). It decays slowly, so
# that early and poor multipliers are forgotten.
EXACT_PENALTY_MARGIN, EXACT_PENALTY_DECAY = 2.0, 0.9
# A point is grossly infeasible beyond this share of a typical distance from a row.
GROSS_VIOLATION = 1e-2
# An objective below this share of its first size, or of 1, counts as 0.
SMALLEST_OBJECTIVE = 1e-8
# A step with more than this share of its curvature from the damping says little of what is left.
DAMPED_SHARE = 0.5
# Rows that miss the tolerance by their rounding are tightened by so many times what they missed.
TIGHTENING = 2.0
# Conjugate gradients take at most so many steps in search of downward curvature.
MOST_CONVEXITY_STEPS = 25
# What a verdict has at stake is the tolerance, or this share of the margin of infeasibility. Probes
# for it go as far as changes a term by so many stakes.
STAKED_MARGIN, PROBE_STAKES = 0.05, (30.0, 1000.0)
# One more lies this share of x further out.
OUTWARD = 0.1
# So many more measure the rounding error, which may be so many stakes, and is so many times theirs.
ROUNDING_PROBES, TRUSTED_BLUR, BLUR_MARGIN = 4, 3.0, 4.0
# A ray is probed at so many distances. A value there is unsure by so many times its neighbours'.
FAR_PROBES, FAR_MARGIN = 7, 4.0
# The domain is also probed at this power of the largest number.
REMOTE_POWER = 0.8
# A logarithm falls by as much for each factor in x; what keeps less than this share may level off.
STEADY_FALL = 0.99
# A ray is looked for once x is so many times the size of the problem.
FAR_ON_A_RAY = 100.0
# Rows that cancel to rounding prove infeasibility if they exclude this many sizes of x.
EXCLUDED_IF_CANCELLED = 10.0


class Precision(NamedTuple):
    """The constants that follow the floating-point type."""

    eps: float
    tiny: float  # its square is still a normal number
    faint: float  # the least squared norm of a gradient that still has all its digits
    idle: float  # stands for a row of −∞, so that 0 · row is 0 and ρ · row is finite
    short_sum: float  # the relative rounding error of a few operations
    long_sum: float  # and of a pass over the data
    half_digits: float  # what a difference of nearly equal values can be trusted to
    loose: float  # somewhat less: for tests whose failure is an error or a NaN
    off_ties: float  # a move of so many sizes of x outweighs rounding, and changes no slope
    parallel: float  # a direction this nearly parallel to a row never meets it
    stiffest: float  # ρ over the natural ρ; beyond it ρ grows only while that helps
    firm: float  # and a ρ that holds the active rows where they are
    nearly_exact: float  # the natural ρ over that of an equality in an interior step
    excluded: float  # sizes of x without a feasible point that prove infeasibility
    far_on_a_path: float  # sizes of x beyond which an objective may be unbounded without a ray
    farthest: float  # and out to which values must agree
    attainable: float  # a stall at a smaller error is the arithmetic's fault, not a kink's

    @classmethod
    @functools.cache
    def of(cls, dtype: np.dtype) -> "Precision":
        limits = np.finfo(dtype)
        eps = float(limits.eps)
        return cls(
            eps=eps,
            tiny=float(limits.tiny) ** 0.5,
            faint=float(limits.tiny) / eps,
            idle=-(float(limits.max) ** 0.45),
            short_sum=4 * eps,
            long_sum=30 * eps,
            half_digits=eps**0.5,
            loose=eps**0.4,
            off_ties=eps**0.75,
            parallel=eps**0.7,
            stiffest=eps**-0.75,
            nearly_exact=eps**0.6,
            firm=eps**-0.25,
            excluded=eps**-0.65,
            far_on_a_path=eps**-1.75,
            farthest=eps**-2,
            attainable=max(1e-5, 3e4 * eps),
        )
