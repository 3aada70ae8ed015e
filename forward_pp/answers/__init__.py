"""How an answer is found, confirmed by `runpp`, and explained."""
