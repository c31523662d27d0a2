"""The callback, the classifier, data, optimizers and metrics. Only this knows Lightning."""
