"""What a solved model hands back, and the names by which its measures are asked for."""
