# Writes the bundled data set: Thall & Vail's (1990) table, from the R package MASS.
# Run from the top of the checkout: Rscript r_reference/export_epilepsy.R
trial <- MASS::epil
for (name in c("lbase", "lage")) trial[[name]] <- sprintf("%.17g", trial[[name]])
write.csv(trial, "pygeesel/datasets/epilepsy.csv", row.names = FALSE, quote = FALSE)
