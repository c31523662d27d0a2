"""Post-training quantization: trained weights → good ternary weights.

Three tools do the fitting. `walk` visits the layers of two networks in step, `regression` finds
float weights that give wanted outputs, and `solvers` finds the codes that come nearest to those.
"""
