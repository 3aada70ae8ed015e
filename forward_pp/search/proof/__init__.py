"""The proof of the least AC loss, by branch and bound. `dual.py` derives the bound."""
