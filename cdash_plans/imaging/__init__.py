"""Scan images: the plans that take them, their guide stars, and their files."""

from .guide_stars import find_guide_stars
from .image import IMAGE_PLANS, ImageStack, ScanImage, load_image, write_tiff

__all__ = ["IMAGE_PLANS", "ImageStack", "ScanImage", "find_guide_stars", "load_image", "write_tiff"]
