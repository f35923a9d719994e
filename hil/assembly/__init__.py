"""Where a bench file becomes running arrays and nodes, on any backend."""
