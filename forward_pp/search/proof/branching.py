"""Branch and bound on the options of an island's links, depth first.

Each part of the search is bounded in a few rounds. A round prices the options, takes the cheapest
tree, mixes that into the shares (as Frank and Wolfe do), and steps towards that mixture's prices.
"""

import math
from typing import NamedTuple

from forward_pp.flow.tree import NONE
from forward_pp.runtime.compiled import Records, inner, kernel
from forward_pp.search.proof.dual import price_options
from forward_pp.search.proof.links import Links
from forward_pp.search.proof.prices import improve_prices
from forward_pp.search.proof.scratch import Scratch, Stack
from forward_pp.search.proof.trees import cheapest_tree, rule_out

ROUNDS = 10  # for a part, at most
INERTIA = 8  # the shares that a part starts with count as much as so many of its own trees
LEAST_PRICE = 1e-9  # times the loss: of the limit on a switch's current, which has no other cost
ROUNDING = 4e-15  # times the sum of the sizes of a bound's terms, is taken off it
# The weights in the estimate of what branching on a link will gain.
LOOP_WEIGHT, TRUST_WEIGHT, PLACE_WEIGHT = 0.1, 0.2, 0.3


class Goal(NamedTuple):
    cutoff: float  # a part of the search is dropped once it cannot lose less
    typical_loss: float
    max_operations: float


@kernel
def explore(
    links: Links, stack: Stack, scratch: Scratch, goal: Goal, top: int, allowance: int
) -> tuple[int, int, bool]:
    """Work the stack down to its root, or if that is the top, bound the root alone.

    Returns the new top, and the rounds that it took. It stops early if the stack is full, or at a
    single configuration under the cutoff: it then says so, and leaves that in the row above.
    """
    spent = 0
    while spent < allowance and top + 1 < len(stack.part):
        spent += _bound(links, stack, scratch, goal, top, ROUNDS if top else allowance)
        if top and stack.part[top].bound >= goal.cutoff:
            top -= 1
        elif top and not _branch(links, stack, scratch, top):
            return top - 1, spent, True
        elif top:
            top += 1
        if not top:
            break
    return top, spent, False


@inner
def _bound(links: Links, stack: Stack, scratch: Scratch, goal: Goal, row: int, rounds: int) -> int:
    """Raise a part's bound, and forbid the options that pass the cutoff. Return the rounds."""
    part, choice, cost = stack.part[row], stack.choice[row], scratch.cost
    if not _has_a_tree(links, choice, scratch, goal.max_operations):
        part.bound = math.inf
        return 1
    inherited, last, has_limits, is_settling = part.bound, -math.inf, False, True
    for done in range(rounds):
        bound, size = _price(links, stack, scratch, goal, row)
        tree = cheapest_tree(links, choice, scratch, cost)
        if not abs(bound + tree) + size < math.inf:  # the prices have run away
            last = -math.inf
            break
        # The prices of power follow those of the limits a round later. Until then, all else waits.
        is_settling = has_limits and not is_settling
        pace = 0.0 if is_settling else 1 / (done + INERTIA)
        mixed, operations = _mix(links, choice, scratch, pace)
        mixed, bound = bound + mixed, bound + tree - ROUNDING * size
        part.bound, gap = max(part.bound, bound), goal.cutoff - bound
        if part.bound >= goal.cutoff:
            return done + 1
        seed = min(gap, 0.01 * goal.typical_loss) if done and pace else 0.0
        has_limits = False
        for case in range(len(links.weight)):
            has_limits |= improve_prices(
                links, stack.prices[row, case], choice, scratch, case, seed
            )
        if goal.max_operations < math.inf:
            over, step = operations - goal.max_operations, 0.2 * min(gap, 0.1 * goal.typical_loss)
            part.operation_price = max(part.operation_price + step * over / (over**2 + 4), 0.0)
        rule_out(links, choice, scratch, cost, gap)
        _adjust_trust(links, choice, scratch, pace)
        # No prices give more than the mixture costs, so if that stays under the cutoff, branch.
        within_reach, last = mixed + 2 * max(bound - last, 0.0), bound
        if row and done and within_reach < goal.cutoff and not has_limits:
            break
    if last < inherited - 10 * (goal.cutoff - inherited):  # the new prices have done harm
        for case in range(len(links.weight)):
            for slot in stack.prices[row, case]:
                slot.voltage = slot.current = slot.end_voltage = 0.0
                slot.power = slot.power if last > 0 else 0j
    return done + 1


@inner
def _has_a_tree(links: Links, choice: Records, scratch: Scratch, max_operations: float) -> bool:
    """Forbid what the budget or radiality rules out, and start from the likeliest tree."""
    if max_operations < math.inf:
        spare = max_operations - cheapest_tree(links, choice, scratch, links.operations)
        if spare < 0:
            return False
        rule_out(links, choice, scratch, links.operations, spare + 0.5)
    for option in range(len(choice)):
        scratch.cost[option] = -choice[option].share
    if cheapest_tree(links, choice, scratch, scratch.cost) == math.inf:
        return False
    rule_out(links, choice, scratch, scratch.cost, math.inf)
    return True


@inner
def _price(
    links: Links, stack: Stack, scratch: Scratch, goal: Goal, row: int
) -> tuple[float, float]:
    """Give each option its cost. Return the rest of the bound, and the size of all its terms."""
    price, choice = stack.part[row].operation_price, stack.choice[row]
    rest = -links.demand - (price * goal.max_operations if price else 0.0)
    for option in range(len(choice)):
        scratch.cost[option] = price * links.operations[option]
    for own in scratch.link:
        own.stake = own.closed_variance = own.open_variance = 0.0
    least_price = LEAST_PRICE * goal.typical_loss
    for case in range(len(links.weight)):
        rest += price_options(links, stack.prices[row, case], choice, scratch, case, least_price)
    size = abs(rest) + abs(links.demand)
    for option in range(len(choice)):
        size += abs(scratch.cost[option])
    return rest, size


@inner
def _mix(links: Links, choice: Records, scratch: Scratch, pace: float) -> tuple[float, float]:
    """Move the shares towards the cheapest tree. Return the mixture's cost and operations."""
    cost = operations = 0.0
    for index in range(len(links.link)):
        link, own, total = links.link[index], scratch.link[index], 0.0
        chosen = link.closed if own.in_tree or own.opened == NONE else own.opened
        for option in range(link.closed, link.stop_option):
            one = choice[option]
            one.share = one.allowed * (1 - pace) * one.share + (pace + 1e-12) * (option == chosen)
            total += one.share
        for option in range(link.closed, link.stop_option):
            if choice[option].share:
                choice[option].share /= total
                cost += choice[option].share * scratch.cost[option]
                operations += choice[option].share * links.operations[option]
    return cost, operations


@inner
def _adjust_trust(links: Links, choice: Records, scratch: Scratch, pace: float) -> None:
    """Trust makes a link's opening look cheaper. Give it as much as leaves the link in the tree.

    A link that is partly open gets none, since its closed flow is then overstated.
    """
    for index in range(len(links.link)):
        own, closed = scratch.link[index], choice[links.link[index].closed]
        if own.stake > 0 and own.opened != NONE and closed.allowed:
            margin = min(max((own.gain - own.rival) / own.stake, -1e3), 1e3)
            trust = closed.trust + pace * min(2 * margin, 4 * margin)
            closed.trust = max(min(trust, 1 - 5 * (1 - closed.share)), 0.0)


@inner
def _branch(links: Links, stack: Stack, scratch: Scratch, row: int) -> bool:
    """Split one link's options between this row and the next. False if none has two left."""
    choice = stack.choice[row]
    chosen, last_of_first = _best_split(links, choice, scratch)
    if chosen == NONE:
        return False
    for case in range(len(links.weight)):
        for slot in range(stack.prices.shape[2]):
            stack.prices[row + 1, case, slot] = stack.prices[row, case, slot]
    for option in range(len(choice)):
        stack.choice[row + 1, option] = choice[option]
    stack.part[row + 1] = stack.part[row]
    link, share = links.link[chosen], 0.0
    for option in range(link.closed, last_of_first + 1):
        share += choice[option].share
    for option in range(link.closed, link.stop_option):  # the likelier half goes on top
        stack.choice[row + ((option <= last_of_first) != (share > 0.5)), option].allowed = False
    return True


@inner
def _best_split(links: Links, choice: Records, scratch: Scratch) -> tuple[int, int]:
    """Return the link whose mixture hides the most loss, and the last option of its first half.

    The halves are "closed" and "open", or two ranges of places at which it may be open.
    """
    chosen, last_of_first, most = NONE, NONE, -math.inf
    for index in range(len(links.link)):
        link, own = links.link[index], scratch.link[index]
        first, last, shares, mean = NONE, NONE, 1e-300, 0.0
        for option in range(link.closed + 1, link.stop_option):
            if choice[option].allowed:
                first, last = option if first == NONE else first, option
                shares, mean = shares + choice[option].share, mean + option * choice[option].share
        closed, resistance = choice[link.closed], link.resistance + LOOP_WEIGHT * own.loop
        hidden = resistance * own.closed_variance
        hidden += TRUST_WEIGHT * own.stake * (1 - closed.trust) * closed.share
        if first != NONE and closed.allowed and not hidden <= most:
            chosen, last_of_first, most = index, link.closed, hidden
        hidden = PLACE_WEIGHT * resistance * own.open_variance
        if first != last and not hidden <= most:
            chosen, last_of_first, most = (
                index,
                min(max(int(mean / shares), first), last - 1),
                hidden,
            )
    return chosen, last_of_first
