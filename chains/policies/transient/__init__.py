"""The state of a queue-length policy at a given time, worked out from its rule."""
