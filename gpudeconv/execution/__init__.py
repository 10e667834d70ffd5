"""Tiles, batches of files and Dask."""
