"""Kernels for small planes, such as a network's feature maps.

A task is one sample. It is copied into flat buffers that stay in cache, as `padded` lays them out,
and takes all its steps there. A backward pass takes the steps again, and so needs nothing saved.
"""
