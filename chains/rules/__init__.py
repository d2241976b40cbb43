"""Models stated as rules: what may happen in each state, at a rate or when a timer ends."""
