from lightning_prom.training.metrics import Scores as Scores
