"""Layer 1: the command line, file reading, plots and the SVM model."""
