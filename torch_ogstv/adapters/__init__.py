"""Adapters for other libraries. Import each by name: ``torch_ogstv.adapters.deepinv``."""
