"""Problems check a layer's arguments, fold them into fields, and state the cost's terms."""
