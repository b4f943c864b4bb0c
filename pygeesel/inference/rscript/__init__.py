"""From a fit to an R script that fits the same model, with its data in a file."""

from pygeesel.inference.rscript.counterparts import script_of
from pygeesel.inference.rscript.folder import write_folder
from pygeesel.inference.rscript.script import DATA_FILE, Script

__all__ = ["DATA_FILE", "Script", "script_of", "write_folder"]
