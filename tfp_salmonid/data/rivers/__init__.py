"""Where the sites are, and the water that they stand for: coordinates, reaches, networks and river lines."""
