"""Reading what earlier releases stored, by translating it into the present formats."""
