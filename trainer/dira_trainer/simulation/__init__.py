"""Any policy in the simulator: its score, and the baselines that it is compared with."""
