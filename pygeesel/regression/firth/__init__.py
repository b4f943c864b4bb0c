"""Firth's (1993) bias reduction for a glm, whose estimates stay finite under separation."""
