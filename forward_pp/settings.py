"""The searches' settings, each with its reason. None changes what counts as a valid result.

Effort is counted in sweeps and in nodes solved, not in seconds, so that a seed gives the same
result on every machine.
"""

from typing import NamedTuple

# The annealer. Temperatures are in units of the best tree's cost per loop.

START_TEMPERATURES = (0.1, 1.0, 0.4, 2.0)  # of successive runs; a good start needs only the first
END_TEMPERATURE = 0.008  # colder sweeps change almost nothing
QUENCH = (1e-12,) * 2  # the last sweeps of a run accept only improvements
SWEEPS = 10  # many short runs, once combined, beat a few long ones
FROZEN = 8.0  # a move that is this many temperatures worse than the best is not evaluated
MIN_GAIN = 2e-5  # a run that saves a smaller share of the cost counts as idle
MANY_LOOPS = 1_000  # with more, each local optimum matters too little for a long search
BUNDLE_LOOPS = 200  # small islands are joined up to this size, to save the overhead of runs
TREES_KEPT = 8  # the AC power flow may prefer a runner-up
STEPS_PER_CALL = 50_000  # between two checks of the time limit

# The annealer under limits or a budget of operations.

LIMITED_SWEEPS = 40  # penalties need time to adapt
LIMITED_TEMPERATURES = (30.0, 3.0, 10.0, 1.0)  # high enough to escape from a violation
FEASIBILITY_TEMPERATURE = 100.0  # while limits are violated, only the penalties should steer
FEASIBILITY_SWEEPS = (200, 400, 800)  # of successive runs that look for a feasible tree
FEASIBILITY_STEPS = 2_000_000  # caps those runs on large islands
PENALTY = 10.0  # the initial penalty, in start temperatures, so that it acts from the first sweep
# The factors after a sweep in which a limit was violated, and met. A multiplier still acts once its
# limit is met, so it rises more slowly than a penalty and decays faster.
PENALTY_RAISE, PENALTY_EASE = 2.5, 0.99
MULTIPLIER_RAISE, MULTIPLIER_EASE = 1.5, 0.9
LONG_LOOP = 128  # checking capacities is quadratic in a loop's length, so longer ones are sampled


class Effort(NamedTuple):
    """How long the annealer searches."""

    runs: int = 36  # of each chain, at most
    patience: float = 1.0  # scales the number of idle runs that end an unconstrained chain
    chains: int = 4  # on each island, whatever the number of cores
    limited_runs: int = 12  # replaces `runs` where limits bind; with 0, limits are ignored
    feasibility_runs: int = 8  # at most; they come first, until a tree meets the limits

    def chains_for(self, loops: int) -> int:
        return 1 if loops == 1 else min(self.chains, 2) if loops > MANY_LOOPS else self.chains

    def idle_runs_for(self, loops: int) -> float:
        """Allow more idle runs where more loops make more local optima."""
        usual = (
            len(START_TEMPERATURES)
            if loops > MANY_LOOPS
            else min(2 * loops - 1, 7 + loops // 8, 14)
        )
        return self.patience * usual


USUAL = Effort()

# The annealer on a grid.

FIRST_PASS = Effort(runs=3, chains=1, limited_runs=0)  # enough to estimate the final voltages
WITHOUT_LIMITS = Effort(limited_runs=0)  # limits are slow to check, and seldom bind
FROM_A_GOOD_START = Effort(chains=2, limited_runs=0)  # more chains would repeat the same result
WITH_LIMITS = Effort(limited_runs=2)  # the AC local search continues from these runs
CALIBRATIONS = 5  # searches under limits, each on a model calibrated at the last result
MAX_FAILED_CALIBRATIONS = 2  # after these, the limits probably cannot be met
MIN_CALIBRATION_LOADING = 0.3  # a branch below this share of its limit is not calibrated
SEARCH_SHARE = 0.7  # of a time limit; the rest is kept for the AC local search

# Objectives other than the loss.

TIE_BREAK = 1e-3  # the weight of the loss in an objective that does not include it
# Each class of switching times costs a pass over the grid, so large grids get fewer classes.
PERIODS_TIMES_NODES, FEWEST_PERIODS = 200_000, 4
TIGHTENING_ROUNDS = 16  # searches under a tightened limit, for peak loading and for voltage
# How far the limit lies below the best peak so far; each failure takes the next step. The negative
# step lets the loss fall, which often lowers the peak too.
TIGHTENING_STEPS = (0.2, 0.05, 0.01, 0.002, -0.01, 0.0)
SLIGHT_STEP = 0.01  # the other peak may rise by this much; only larger steps need feasibility runs
WARM_TIGHTENING_SHARE = 0.3  # of the rounds, when the start is already good
TIGHTENING = Effort(chains=1, limited_runs=2)


def for_extra_costs(loops: int) -> Effort:
    """Limit the effort on large grids, which extra costs keep from being split into islands."""
    if loops < BUNDLE_LOOPS:
        return Effort(limited_runs=0)
    return Effort(runs=16, chains=2, limited_runs=0)


# The searches on the AC power flow. Work is counted in nodes solved.

ROUND_OVERHEAD = 2_000  # the Python overhead of a round of moves, so that tiny nets end too
WORK_PER_CALL = 200_000  # between two checks of the time limit
QUEUED = 24  # neighbours of a configuration in each queue; later ones are never reached
SHORTLIST = 12  # runners-up in each ranking, each of which may cost a `runpp`
SOLVED_WHOLE = 1_000  # with more nodes, three phases are solved area by area, which is not exact
THREE_PHASE_SHORTLIST = 5  # runners-up in all, as `runpp_3ph` takes several times as long
RUNS_TO_CHOOSE = 200  # of `runpp` at most, over all runners-up and load cases
FEW_NODES = 25  # on a net this small, a search can visit most configurations


class Allowance(NamedTuple):
    """The work that a search may do."""

    base: int
    per_node: int = 0

    def of(self, nodes: int) -> int:
        return self.base + self.per_node * nodes


PLAUSIBLE_ERROR = 0.1  # the lossless model's largest likely error in a move's change in loss
DESCENT_ROUNDS, EXPLORATIONS = 30, 4  # at most; both end at the first round without a gain
DESCENT = Allowance(20_000, 1)  # for one round, which takes the most promising moves first
DESCENT_WITH_VIOLATION = Allowance(100_000, 40)  # the loss is a poor guide to clearing a violation
EXPLORING_ALL = Allowance(30_000)  # on a small net
EXPLORING_WEIGHTED = Allowance(150_000)  # the annealer models other objectives less well than loss
BINDING = Allowance(900_000, 40)  # where limits or a budget bind, which the annealer models poorly
SCREENING_WORK = 400_000  # for moves whose reliability is evaluated before any power flow
# The weight of a unit of violation against the loss, for each queue. A slight violation often lies
# on the way between two feasible configurations.
VIOLATION_WEIGHTS = (1e4, 3.0)

# The proof. Work is counted in sections and options that are priced.

PROVING = Allowance(900_000, 12)  # about one and a half `runpp`, with the setting up
PROVING_THE_MODEL = Allowance(6_000_000, 60)  # the lossless one, when its bound is first asked for
EARLY_SHARE, EARLY_LOOPS = 0.9, 30  # of that work goes before the annealer, with so few loops
LOOKING_FOR_FEASIBLE = 100  # times that work: where method "exact" gives up without a time limit
PROOF_PER_CALL = 500_000  # between two checks of the time limit
ROUND_OF_PROOF, JUDGING = 20, 10  # the overhead of a round; and in rounds, an AC power flow
ROOT_ROUNDS = 16  # for an island's first bound, or one for every third link if that is more
FIRST_RUNG, RUNG_GROWTH = 0.3, 3.0  # the first cutoff's share of the gap; the work of each next one
FIRST_LINKS = 15  # in a large island, the first cutoff is the share of so many links instead
RUNG_PATIENCE = 7.0  # times all earlier work, after which a cutoff is given up for a lower one
MOST_PROVED = 50_000  # load cases times nodes, beyond which method "exact" groups the cases too

# Open points and dispatch. A cone program counts as the nodes that the engine solves in its time.

CONE_PROGRAM = Allowance(6_000, 250)
PROPOSALS = 4  # by the fast search, each at the last dispatch; they end at the first without a gain
DESCENT_OF_CONES = Allowance(300_000, 5_000)  # for one round
OPFS_TO_CHOOSE = 4  # of the best configurations, at most; one is the rule
EXPLORING_CONES = Allowance(900_000, 5_000)

# Hosting capacity.

SECANT_STEPS = 15  # six are the rule; after these, as where a tap steps, the range is halved
OUTPUTS_TRIED, TAP_SCANS = 25, 4  # with tap control: from 0 to a capacity, and at most how often
# By these shares the search asks for more power than fits, each until it fails.
HOSTING_STEPS = (1.0, 0.3, 0.1, 0.03, 0.01, 0.002)
BOLD_STEP = 0.3  # from this share up, the annealer takes part
MAKING_ROOM = Allowance(150_000, 20)  # for each of the smaller steps
CAPACITIES_TRIED = 3  # of the best configurations of a step

# Placing switches. Work is counted in nodes visited.

PLACING, PLACING_OVERHEAD = 400_000, 600  # the beam's work for each count; that of Python
TIES_TRIED = 10  # the most promising, each together with its best partner
PLACING_ROUNDS = 3  # of moving the open points, and placing the switches anew

# Restoration.

MAX_TIE_COMBINATIONS = 256  # of one tie per unsupplied section; with more, the search takes over
RESTORATION_WORK = 2_000_000  # for one outage, at most
RESTORATION_VIOLATION_WEIGHTS = (1.0, 10.0)  # of a unit of violation, against all the lost load
# The search ends after twice the work that its best result took, plus this much.
PATIENCE, SMALL_NET_PATIENCE = 40_000, 400_000
CASES_ALLOWED_FOR = 8  # all this work is allowed once for each load case, up to so many
PATIENCE_SHARE = 0.25  # of that, once all load is restored and only operations can be saved
FOR_RESTORATION = Effort(chains=1, limited_runs=1, feasibility_runs=1)  # a study has many outages
ATTEMPTS_WHEN_CLOSE, CLOSE = 8, 0.1  # of the annealer, while under this share of the load is left
RELIEF_SHORTLIST = 24  # moves that are evaluated again at each step of relieving a violation
MIN_RELIEF = 1e-3  # the share of the violation that such a step must remove
OPERATION_SHARE = 0.01  # each step counts as shedding this share of the lost load, to keep them few
EQUAL_RESTORATIONS = 4  # that bring back the same load, from each of which an objective starts
CURTAILING_ROUNDS = 6  # linear programmes; three usually converge
CURTAILING_HALVINGS = 10  # bisections, if they do not converge or `runpp` must find the output
MOST_STAGES = 3  # before the last, each with the switches that are quicker than some time
REGION = 1_000  # nodes up to which an outage is solved beyond the adjacent feeders too

# Switching plans.

PLANS_TRIED = 8  # for planned work; each omits a tie that the last plan could not close first
TRANSFERS_COMPARED = 24  # at each step, which keeps the time linear in the length of the plan
FEW_TRANSFERS = 2  # in a quick first attempt, which is kept if none of its steps has a warning
ORDERS_TRIED, SHORT_ORDER = 6, 12  # to lower the worst step of a plan of at most so many transfers
MAX_BACKTRACKS = 200  # from steps after which every next step violates a limit
