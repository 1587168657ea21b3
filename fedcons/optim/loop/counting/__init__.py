"""Under a study's masks: counting the sites that have moved, and undoing the steps of too few."""
