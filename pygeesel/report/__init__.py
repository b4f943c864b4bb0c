"""R's layout of numbers and tables, and the shared look of figures. Knows no model."""
