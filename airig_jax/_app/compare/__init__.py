"""`airig compare`: the experiment behind the paper's Figure 1."""
