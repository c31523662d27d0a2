"""Builds the same C library as the whole package does, and fails if it cannot."""

import runpy

runpy.run_path("../setup.py", run_name="device")
