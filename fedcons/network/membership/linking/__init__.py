"""The parts of a `Mesh`: which links it should have, dialling them, and watching each one."""
