"""Fixed scales, in the place of a scale for each image: drawn, measured and judged."""
