"""Builds the same C library as the whole package does."""

import runpy

runpy.run_path("../setup.py")
