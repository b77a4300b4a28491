"""Adapters over the simulator: PettingZoo's two interfaces, and batches."""
