"""Blind denoising of images ``(C, H, W)``, whose noise may be correlated and follow the signal.

`components` decorrelates the channels, and `bands` sums up how rough each is at each scale and
brightness. `estimator` tells how much of that is noise, and `removal` takes it out. Before that,
`safeguard` tries the removal on a sample, and holds back if it finds `signs` of anything but noise.
"""
