"""How the sites of a study add and compare values without showing them to each other."""
