"""Every tuning constant of `solve`, with its reason.

Lengths are in scaled variables, and the *size* of x is its norm plus a typical distance to the
corners. docs/method.md lists the sources that are named here.
"""

import functools
from typing import NamedTuple

import numpy as np

DEFAULT_TOL = {np.dtype(np.float64): 1e-6, np.dtype(np.float32): 1e-4}
# Bounds such as 1e20 stand for infinity, and say nothing about the problem's size.
AS_GOOD_AS_INFINITE = 1e15

# --- Units: Sinkhorn's sweeps, with the norms estimated by Hutchinson's probes

# More would drive the units apart without limit where no scaling is exact, as in many LPs.
MOST_SWEEPS = 5
# As many go first by the costs alone, if those show the variables to be this far apart. A row with
# few entries agrees with any units, and would hide that.
UNITS_APART = 1e3
# They estimate a norm to about 25%, which is enough for a unit.
PROBES = 8
# The columns count as balanced once no unit would change by e to this power, beyond chance.
BALANCED = 0.5
# What is curved is measured again once x has moved by this share of its distance from the corners.
SURVEY_SHARE = 0.1

# --- The step

# The damping is a share of the residual over the distance travelled (Fan and Yuan). The share falls
# by this factor after each step that it did not set, from the first to the least.
FIRST_DAMPING, DAMPING_FALL, LEAST_DAMPING = 0.1, 0.1, 1e-4
# A step is at most this many times that distance, so that a runaway is seen before it overflows.
LONGEST_STEP = 1e4
# The line search ends where ψ's slope is between these shares of the first, as in Wolfe's test.
STILL_FALLING, ALREADY_RISING = 0.5, 0.7
MOST_LINE_TRIES = 80
# A slope of so many times the first lies beyond a stiff corner.
STEEP = 5.0
# Or at this share of the way to where ψ is undefined: a step that ended there would jam the next.
TO_THE_WALL = 0.5
# A damped direction may end far off, on corners that K did not see. Its search is so much finer.
FINE_SEARCH = 1e-3
# One pass over the data finds the gradient and K, and one the line.
PASSES_PER_STEP = 2
# A multiplier keeps this share of its distance from the edge of its set.
KEPT_DISTANCE = 0.03
# A failed factorisation is tried again with this much more on its diagonal, up to the limit.
SHIFT_GROWTH, LARGEST_SHIFT = 30.0, 1e4

# --- Sharpening

# The first width, as a share of a typical distance to the corners.
COLD_WIDTH, WARM_WIDTH = 0.15, 1e-3
# A kink's barrier is raised by so many widths, which keeps its rounded value above the kink.
LIFT = 2.0
# This share of the tolerance is not worth a step.
NEGLIGIBLE = 0.1
# A step is centred if it promises at most so many times the gap, and the line search cuts off at
# most this share of it.
CENTRED_GAIN, CENTRED_LOSS = 20.0, 0.7
# Without a barrier it must cut off less than half, or steps may stop short of one corner for ever.
SHARP_LOSS = 0.45
# What a full step that ends on ψ's minimum leaves to gain is taken to be this share of its promise.
LEFT_BY_A_FULL_STEP = 0.2
# Violated rows excuse a gain while a typical multiplier is under so many natural forces. Beyond
# that there may be no feasible point, and only centred multipliers prove it.
HASTY_FORCE = 1e3
# Every corner adds to the barrier's gap, but only about n will hold. So that gain is divided by so
# many times the corners for each variable.
CROWDING = 4.0
# The widths then shrink by a factor between these, the smaller after a better step.
FASTEST, SLOWEST = 0.05, 0.3
# The whole width shrinks by this power of the barrier's factor, since soft corners block no step.
WIDTH_POWER = 0.7
# The width, and the barrier's part of it, stay above so many times the rounding error of x.
LEAST_WIDTH, LEAST_BARRIER = 2.0, 0.1
# Nor is the width below this share of a faint part of x, or the move that frees a corner is lost.
FINEST = 0.1
# The barrier is dropped at a gap of one tolerance; or at up to so many after a well centred step,
# which shows that it is clear which corners hold.
EARLIEST_DROP = 1e4
# With more corners than this for each variable, the last sharpening must have needed only one step.
CROWDED = 20
# It comes back after so many steps in a row that were not centred.
MOST_OFF_CENTRE = 4
# It is then kept to a gap that is this much smaller.
LATER_DROP = 1e-3
# A typical multiplier follows the rows' own by at most this factor at a time.
FORCE_CHANGE = 10.0
# A row's own multiplier is at most so many times its size.
MOST_MULTIPLIER = 3.0
# Below the least width that the system likes, widths shrink only if the last update of the centres
# has not cut the error by this factor (Powell).
SUFFICIENT_PROGRESS = 0.25
# Rows that miss the tolerance by their rounding are tightened by so many times what they missed.
# The margin decays by this factor with each feasible step.
TIGHTENING, MARGIN_DECAY = 2.0, 0.7
# Of more variables than this, a row or an error concerns only a few.
FEW_VARIABLES = 64

# --- Linear systems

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
# Conjugate gradients end at this share of the first residual (Dembo, Eisenstat and Steihaug).
FORCING_TERM, MOST_PRODUCTS = 0.05, 300
# They bear no corner that is narrower than this share of a typical distance.
MATRIX_FREE_WIDTH = 3e-2
# A step leaves a corner that turns by the square of its length, so such corners stay wider than the
# rounding error to this power.
TURNING_WIDTH = 1 / 3

# --- Working sets

# They pay if a step on all the records takes so many nanoseconds, and if those are so many times
# more. Smooth costs are a reason only from so many variables.
WORTH_A_FOLD, LEAST_THINNING, SMOOTH_FROM = 5e6, 4, 40
# An accelerator is taken to be so much quicker at large steps, and no quicker at small ones.
ACCELERATOR_SPEED = 1e3
# Nanoseconds for a record in a round, and for a corner and an intermediate value in a step.
RECORD_TIME, CORNER_TIME, VALUE_TIME = 40, 100, 15
# A set has at least so many records, and enough that a step takes this share of a round, and as
# long as its kernels take to start.
LEAST_RECORDS, STEP_SHARE, LEAST_STEP_TIME = 16, 0.1, 1.5e5
# For each variable, it has so many rows of data for its corners, and for its curvature.
CORNER_ROWS, CURVED_ROWS = 12, 40
# Even of long records it has room for so many for each variable, up to this share of them all.
ROOM, ROOM_SHARE = 5, 1 / 16
# A record is near a corner within so many barriers. So are about this share of a set, in any case.
NEAR_WIDTHS, NEAR_SHARE = 2.0, 0.1
# The weights, against nearness, of being a row at all and of surprises. Those decay by this factor.
EVEN_ROWS, SURPRISE_WEIGHT, SURPRISE_DECAY = 0.25, 0.3, 0.8
# A row's luck counts to a power that grows by the first with each round, up to the second.
LUCK_GROWTH, MOST_LUCK = 0.05, 0.8
# A row that was left out is thought to be off by so many times its violation.
ROW_ERROR = 5.0
# A round narrows the barrier by so many times the last one's contraction, or more sharply.
CONTRACTION_MARGIN, LEAST_SHARPENING = 3.0, 0.5
# The contraction starts at the first. Below the second, the working sets have missed nothing.
FIRST_CONTRACTION, LEAST_CONTRACTION = 0.05, 0.015
# A round has at most so many steps, and rows need so many before it shows which of them hold.
MOST_ROUND_STEPS, LEAST_ROW_STEPS = 25, 3
# After a round, ψ is at least this share of the error wide.
ERROR_WIDTH = 0.27
# A move is cut until its error is a typical distance, but to no more than this share of it.
NEARLY_ALL = 0.7
# While it raises the objective by over this share of the gap, it is cut by this factor, so often.
GAP_SHARE, CUT, MOST_CUTS = 0.1, 0.2, 4
# After so many rounds, steps are on the whole problem.
MOST_ROUNDS = 40

# --- Verdicts

# A phase stalls after so many steps that have not cut the error by this factor. One that has still
# lowered ψ, by this share of the tolerance, counts as this share of a step.
PATIENCE, ERROR_PROGRESS, LEAST_GAIN, SLOW_STEP = 15.0, 0.5, 1e-4, 0.1
# After so many of those, a tolerance is taken relative to at least 1.
LENIENT_AFTER = 4.0
# An answer that is within the tolerance gets at most so many steps to settle its active set.
MOST_SETTLING_STEPS = 6
# So many passes of conjugate gradients count as one more of those.
SETTLING_PASSES = 25
# A step with more than this share of its curvature from the damping says little of what is left.
DAMPED_SHARE = 0.5
# An objective below this share of its first size, or of 1, counts as 0.
SMALLEST_OBJECTIVE = 1e-8
# Infeasibility is suspected once the multipliers exclude so many sizes of x, and is proved at so
# many if their rows cancel to rounding.
SUSPICIOUS, EXCLUDED_IF_CANCELLED = 100.0, 10.0
# Conjugate gradients take at most so many steps in search of downward curvature.
MOST_CONVEXITY_STEPS = 25
# A kink is near its corner within so many times the distance of any whose multiplier is free.
NEAR_CORNER = 4.0
# What a verdict has at stake is the tolerance, or this share of the margin of infeasibility. Probes
# for it go as far as changes a term by so many stakes.
STAKED_MARGIN, PROBE_STAKES = 0.05, (30.0, 1000.0)
# One more lies this share of x further out.
OUTWARD = 0.1
# So many more measure the rounding error, which may be so many stakes, and is so many times theirs.
ROUNDING_PROBES, TRUSTED_BLUR, BLUR_MARGIN = 4, 3.0, 4.0
# A ray is looked for once x is so many times the size of the problem, while it grows by this share.
FAR_ON_A_RAY, RAY_GROWTH = 100.0, 0.1
# It is probed at so many distances. A value there is unsure by so many times its neighbours'.
FAR_PROBES, FAR_MARGIN = 7, 4.0
# The domain is also probed at this power of the largest number.
REMOTE_POWER = 0.8
# A logarithm falls by as much for each factor in x; what keeps less than this share may level off.
STEADY_FALL = 0.99

# --- The best point and the history

# Below this optimality error, the error ranks points better than the objective can.
NEARLY_SOLVED = 1e-3
# A penalty weight above the multipliers' sum is exact (Han and Mangasarian). It decays slowly, so
# that early and poor multipliers are forgotten.
EXACT_PENALTY_MARGIN, EXACT_PENALTY_DECAY = 2.0, 0.9
# A point is grossly infeasible beyond this share of a typical distance from a row.
GROSS_VIOLATION = 1e-2
# The first half of the history's slots get an entry each step. The rest are this factor apart in
# epochs, which lasts for any budget.
HISTORY_SLOTS, HISTORY_SPACING = 256, 1.14

# --- Elsewhere

# A start is put this share of its mean size inside the walls.
WALL_MARGIN = 1e-2
# Long norms on the records have no multipliers if these would be more than so many.
MOST_NORM_ENTRIES, LONG_NORM = 2**20, 8
# A batch saves a CPU nothing once a member's corners have so many entries.
LARGE_MEMBER = 4096
# A derivative is refined at most so often, and after the first few only while that gains so much.
MOST_REFINEMENTS, LEAST_REFINEMENTS, REFINEMENT_PROGRESS = 60, 3, 0.95
# A smoothed solution is sought for at most so many steps, until no kink's rounding changes by this
# share.
MOST_SMOOTHING_STEPS, SETTLED_SPAN = 100, 1e-3
# Its derivative exists, but is slow to refine where a barrier is as stiff as an equality. So this
# share of the residual may remain, which only makes the equality a little soft.
SMOOTHED_RESIDUAL = 0.1


class Precision(NamedTuple):
    """The constants that follow the floating-point type."""

    eps: float
    tiny: float  # its square is still a normal number
    idle: float  # stands for a row of −∞, so that 0 · row is 0 and its square is finite
    short_sum: float  # the relative rounding error of a few operations
    long_sum: float  # and of a pass over the data
    half_digits: float  # what a difference of nearly equal values can be trusted to
    loose: float  # somewhat less: for tests whose failure is an error or a NaN
    faint: float  # a share that outweighs rounding, and little else
    parallel: float  # a direction this nearly parallel to a row never meets it
    excluded: float  # sizes of x without a feasible point that prove infeasibility
    far_on_a_path: float  # sizes of x beyond which an objective may be unbounded without a ray
    farthest: float  # and out to which values must agree
    attainable: float  # a stall at a smaller error is the arithmetic's fault, not a kink's

    @property
    def remote(self) -> float:
        """A corner this far away stands for an infinite limit."""
        return -self.idle / 4

    @classmethod
    @functools.cache
    def of(cls, dtype: np.dtype) -> "Precision":
        limits = np.finfo(dtype)
        eps = float(limits.eps)
        return cls(
            eps=eps,
            tiny=float(limits.tiny) ** 0.5,
            idle=-(float(limits.max) ** 0.45),
            short_sum=4 * eps,
            long_sum=30 * eps,
            half_digits=eps**0.5,
            loose=eps**0.4,
            faint=eps**0.75,
            parallel=eps**0.7,
            excluded=eps**-0.65,
            far_on_a_path=eps**-1.75,
            farthest=eps**-2,
            attainable=max(1e-5, 3e4 * eps),
        )
