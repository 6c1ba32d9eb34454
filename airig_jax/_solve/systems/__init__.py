"""The Newton system K·d = b. `system.py` is the interface, and `plan.py` chooses among its kinds."""
