"""Markov fluid models, whose level moves continuously at a rate set by a finite chain."""
