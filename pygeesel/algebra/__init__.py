"""Linear algebra and root finding that the models share. It knows no model."""
