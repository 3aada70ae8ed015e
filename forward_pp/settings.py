"""The searches' settings, each with its reason. None changes what counts as a valid answer.

Effort is counted in sweeps and in nodes solved, not in seconds, so that a seed gives the same
answer on every machine.
"""

from typing import NamedTuple

# The annealer. Temperatures are in units of the best tree's cost per loop.

HEATS = (0.1, 1.0, 0.4, 2.0)  # at which successive runs start; a good start needs the first alone
COLD = 0.008  # at which they end; colder sweeps move almost nothing
QUENCH = (1e-12,) * 2  # the last sweeps of a run take only gains
SWEEPS = 10  # many short runs, once combined, beat a few long ones
FROZEN = 8.0  # a move this many temperatures worse than the best is too unlikely to price
WORTHWHILE = 2e-5  # of the cost: a run that gains less counts as idle
MANY_LOOPS = 1_000  # beyond, each local optimum is too small a share of the cost to hunt for long
BUNDLE_LOOPS = 200  # islands are joined up to this, or the search would spend its time starting
TREES_KEPT = 8  # the AC power flow may prefer a runner-up
STEPS_PER_CALL = 50_000  # between two looks at the clock

# The annealer under limits or a budget.

LIMITED_SWEEPS = 40  # penalties need time to adapt
LIMITED_HEATS = (30.0, 3.0, 10.0, 1.0)  # and heat to leave what they forbid
SEEKING_HEAT = 100.0  # while limits are broken: so hot that only the penalties steer
SEEKING_SWEEPS = (200, 400, 800)  # of successive such runs; a hard case takes long to learn
SEEKING_STEPS = 2_000_000  # on large islands, this ends them first
PENALTY = 10.0  # in first temperatures: enough to be felt from the first sweep
# Factors after a sweep in which a limit was broken, and held. A multiplier goes on pushing once its
# limit holds, so it rises more gently than a penalty does, and fades sooner.
PENALTY_RAISE, PENALTY_EASE = 2.5, 0.99
MULTIPLIER_RAISE, MULTIPLIER_EASE = 1.5, 0.9
LONG_LOOP = 128  # pricing capacities is quadratic in a loop, so longer ones price a sample


class Effort(NamedTuple):
    """How long the annealer searches."""

    runs: int = 36  # of each stream, at most
    patience: float = 1.0  # scales the idle runs in a row that end a stream without constraints
    streams: int = 4  # on each island; fixed, whatever the machine's cores
    limited_runs: int = 12  # in place of `runs` where limits bind; with 0, they are ignored
    seeking_runs: int = 8  # at most, before those, until a tree keeps the limits

    def streams_for(self, loops: int) -> int:
        return 1 if loops == 1 else min(self.streams, 2) if loops > MANY_LOOPS else self.streams

    def idle_runs_for(self, loops: int) -> float:
        """More loops have more local optima."""
        usual = len(HEATS) if loops > MANY_LOOPS else min(2 * loops - 1, 7 + loops // 8, 14)
        return self.patience * usual


USUAL = Effort()

# From the lossless model to the grid.

SCOUTING = Effort(runs=3, streams=1, limited_runs=0)  # enough for voltages near the answer's
WITHOUT_LIMITS = Effort(limited_runs=0)  # they are dear to price, and seldom bind
FROM_A_GOOD_START = Effort(streams=2, limited_runs=0)  # which the others would mostly repeat
WITH_LIMITS = Effort(limited_runs=2)  # the AC finish takes them further
CALIBRATIONS = 5  # searches under limits, each on the model made exact at the last one's answer
FRUITLESS_CALIBRATIONS = 2  # after so many, the limits are probably out of reach
MIN_CALIBRATION_LOADING = 0.3  # of its limit: a lighter one says too little about a branch's model
SEARCH_SHARE = 0.7  # of a time limit; the rest is kept for the AC finish

# Aims other than the loss.

TIE_BREAK = 1e-3  # the loss's weight in an aim that does not price it
# Each switching time that a search tells apart costs a pass over the grid, and a table of its size.
PERIODS_TIMES_NODES, FEWEST_PERIODS = 200_000, 4
PRESSING_ROUNDS = 16  # under a limit, for each peak
# How far below the best so far that limit lies; the next after each failure. The one above it lets
# the loss come down, which often lowers a peak too.
PRESSING_STEPS = (0.2, 0.05, 0.01, 0.002, -0.01, 0.0)
SLIGHT_STEP = 0.01  # the other peak may rise by so much meanwhile; up to it, no hot runs are needed
WARM_LEVELLING = 0.3  # the share of those rounds that is made from a good start
PRESSING = Effort(streams=1, limited_runs=2)


def for_prices(loops: int) -> Effort:
    """Priced problems are not split into islands, so that large ones would take long."""
    return (
        Effort(limited_runs=0)
        if loops < BUNDLE_LOOPS
        else Effort(runs=16, streams=2, limited_runs=0)
    )


# The searches on an engine. Work is in nodes solved.

ROUND_OVERHEAD = 2_000  # what a round of moves costs in Python, so that tiny nets end too
WORK_PER_CALL = 200_000  # between two looks at the clock
QUEUED = 24  # of one configuration's neighbours, in each queue; later ones are never reached
SHORTLIST = 12  # runners-up in each order of merit, each of which may cost a `runpp`
SOLVED_WHOLE = 1_000  # nodes: beyond, three phases are solved area by area, which is not exact
THREE_PHASE_SHORTLIST = 5  # in all, as `runpp_3ph` takes several times as long


class Allowance(NamedTuple):
    """Of work."""

    base: int
    per_node: int = 0


PLAUSIBLE_ERROR = 0.1  # the lossless model's largest likely error in a move's price
DESCENT_ROUNDS, EXPLORATIONS = 30, 4  # at most; both usually end at their first without a gain
DESCENT = Allowance(20_000, 1)  # for one round, which prices the likeliest moves first
DESCENT_WITH_VIOLATION = Allowance(
    100_000, 40
)  # the loss says little about which move mends a limit
EXPLORING_AN_AIM = Allowance(150_000)  # whose model it knows less well
SCREENING_WORK = 400_000  # for the moves whose reliability is worked out before any is priced
FEW_NODES, EXPLORING_ALL = 25, Allowance(30_000)  # on so small a net, most configurations
BINDING = Allowance(900_000, 40)  # where limits or a budget bind, which the annealer sees poorly
# What a unit of violation weighs against the loss, in each order of search. A slight violation is
# often the bridge between two configurations that hold the limits.
FINISH_WEIGHTS = (1e4, 3.0)

# Restoration.

MAX_TIE_COMBINATIONS = 256  # of one tie per unsupplied section; with more, the search takes over
RESTORATION_WORK = 2_000_000  # for one outage, at most
RESTORATION_VIOLATION_WEIGHTS = (1.0, 10.0)  # of a unit of violation, against all the lost load
# The search ends after twice the work that its best result took, plus this much; half as much once
# all load is restored.
PATIENCE, SMALL_NET_PATIENCE = 50_000, 250_000
FOR_RESTORATION = Effort(streams=1, limited_runs=1, seeking_runs=1)  # a study has many outages
RELIEF_SHORTLIST = 24  # moves that are evaluated again at each step of relieving a violation
MIN_RELIEF = 1e-3  # the share of the violation that such a step must remove
OPERATION_SHARE = 0.01  # each step counts as shedding this share of the lost load, to keep them few
CURTAILING_ROUNDS = 6  # linear programmes; three usually converge
CURTAILING_HALVINGS = 10  # bisections, if they do not converge or `runpp` must find the output
REGION = 1_000  # nodes up to which an outage is solved beyond the adjacent feeders too

# Switching plans.

PLANS_TRIED = 8  # for planned work, each without a tie that the last could not close first
TRANSFERS_COMPARED = 24  # at each step of a plan, which keeps a long plan linear
FEW_TRANSFERS = 2  # in a first try, which stands if none of its steps needs care
MAX_BACKTRACKS = 200  # from steps after which every way on breaks a limit
