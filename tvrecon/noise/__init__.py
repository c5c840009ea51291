"""The noise model, and what rests on it: the choice of weight, and refining."""
