"""Training recipes. Run each as a module, such as ``python -m training.ogsnet``."""
