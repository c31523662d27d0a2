from lightning_prom.models.description import Description as Description
