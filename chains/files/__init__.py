"""The files that users bring: models, measured times and lists of points."""
