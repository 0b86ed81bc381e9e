"""Matrix algorithms: subspaces, least squares, column selection and norms."""
