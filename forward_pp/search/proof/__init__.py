"""The proof of the least AC loss, by branch and bound. `dual.py` derives the bound.

Branching splits the link whose mixture of options hides the most loss, and an option that would
pass the cutoff is forbidden at once. Limits and the budget get prices too, and load cases add up.
Islands that only a slack joins have a ladder of cutoffs each, unless a budget, a slack's power
limit or a violated limit ties them together.

A bound is lowered by the most that rounding could have added to it. The last cutoff lies 4·10⁻⁶
under the answer's loss, which leaves room for the difference between our power flow and `runpp`.
"""
