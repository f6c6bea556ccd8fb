"""Methods: features and a matcher each, behind the interface in `method.py`."""
