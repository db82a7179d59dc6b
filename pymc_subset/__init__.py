"""Failure probabilities of PyMC models by Subset Simulation with Hamiltonian Monte Carlo."""
