"""The workstation side: train, evaluate and export."""
