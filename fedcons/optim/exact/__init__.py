"""The bases of the methods' iterations, with their stopping and acceleration."""
