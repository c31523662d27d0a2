"""Folders of images as a LightningDataModule."""

from lightning_prom.data.module import ImageFolderDataModule

__all__ = ["ImageFolderDataModule"]
