"""What a node's antenna hardware looks like to the rest of the code."""
