"""Markov chains for the channels, fitted from ACKs or packet logs."""
