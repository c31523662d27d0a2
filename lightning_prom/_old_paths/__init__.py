"""Modules at the paths that version 0.1.0 wrote into whole models saved by `torch.save`.

The package searches this folder too, so info.py here is imported as `lightning_prom.info`.
"""
