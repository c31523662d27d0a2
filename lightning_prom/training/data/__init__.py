"""Folders of images as a LightningDataModule."""

from lightning_prom.training.data.module import ImageFolderDataModule

__all__ = ["ImageFolderDataModule"]
