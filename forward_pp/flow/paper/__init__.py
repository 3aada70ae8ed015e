"""The algorithms of the FORWARD paper, and the data structures that keep them fast.

    Problem (1)                     flow/problem.py
    Algorithm 1, Tree-Processor     flow/tree.py
    Algorithm 2, FORWARD            forward.py
    Algorithm 3, Pre-Processor      islander.py
    Algorithm 4, Islander           islander.py
    Algorithm 5, Net-Concad         net_concad.py, with Tree-Update and Conncomp
    Algorithm 6, Sampler            sampler.py
    Algorithm 7, Rewire             forward.py
    Eq. (2)                         weights.py; net_concad.py keeps f̂ current

The bounds and proofs in `flow/proofs/` are not in the paper. `docs/algorithm.md` lists every
departure from it.
"""
