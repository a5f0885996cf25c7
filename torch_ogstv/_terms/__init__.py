"""The mathematics that everything else speaks in, written in plain PyTorch.

Fields, differences, windows and blurs; and each penalty, fidelity and constraint, with its value
and its proximal map. ``docs/architecture.md`` defines the words.
"""
