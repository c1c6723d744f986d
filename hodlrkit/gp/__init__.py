"""Internal: Gaussian process regression. Importing these modules loads scikit-learn."""
