"""Scan images: where their pixels lie, how they are read from a run, and TIFF files."""

from .image import IMAGE_PLANS, ImageStack, ScanImage, load_image, write_tiff

__all__ = ["IMAGE_PLANS", "ImageStack", "ScanImage", "load_image", "write_tiff"]
