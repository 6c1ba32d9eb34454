"""The Newton system K·d = b. `system.py` is the interface, and `plan.py` chooses its kind."""
