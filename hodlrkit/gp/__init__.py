"""Internal: Gaussian processes. Importing these modules loads scikit-learn."""
