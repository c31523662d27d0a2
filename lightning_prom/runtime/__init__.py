"""What runs without PyTorch: reading photos, and the C kernels."""
