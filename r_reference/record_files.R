# Writes small data files as R and its packages save them, for the tests of read_data.
# Run from the repository's root. Also needs r-cran-haven and r-cran-bit64.
invisible(Sys.setlocale("LC_CTYPE", "C.UTF-8"))
folder <- "tests/recorded/files"
dir.create(folder, showWarnings = FALSE)
at <- function(name) file.path(folder, name)

trial <- data.frame(
  id = c(1L, 1L, 2L, 2L),
  y = c(0.5, NA, -1.25, 1e-20),
  count = c(3L, NA, 0L, 7L),
  site = c("Forl\u00ec", "New \"Town\", east", NA, "Forl\u00ec"),
  cured = c(TRUE, NA, FALSE, TRUE),
  seen = as.Date(c("2024-01-31", NA, "2024-02-01", "1969-12-31"))
)
write.csv(trial, at("write_csv.csv"))
write.csv2(trial, at("write_csv2.csv"))
write.table(trial, at("write_table.txt"))
write.table(trial, at("write_table_tabs.txt"), sep = "\t")
write.table(trial, at("write_table_commas.txt"), dec = ",")
saveRDS(trial, at("trial.rds"))
saveRDS(trial, at("trial_xz.rds"), compress = "xz", version = 2)
saveRDS(trial, at("trial_ascii.rds"), ascii = TRUE)
saveRDS(tibble::as_tibble(trial), at("tibble.rds"))
note <- "not a table"
fit <- lm(y ~ id, trial, model = FALSE)
save(note, trial, fit, file = at("workspace.RData"), compress = "bzip2")
other <- data.frame(z = 1:2)
save(trial, other, file = at("two_frames.RData"))
saveRDS(1:3, at("vector.rds"))
saveRDS(data.frame(a = 1, a = 2, check.names = FALSE), at("repeated.rds"))
suppressWarnings(haven::write_sas(trial[c("id", "y", "site", "seen")], at("trial.sas7bdat")))
coded <- data.frame(arm = structure(c(2, 1, NA), format.sas = "ARMFMT"))
suppressWarnings(haven::write_sas(coded, at("coded.sas7bdat")))

typed <- data.frame(
  arm = factor(c("placebo", "drug", NA), c("placebo", "unused", "drug")),
  dose = ordered(c("low", "high", "low"), c("low", "high")),
  at = as.POSIXct(c("2024-01-31 10:30:00", NA, "2024-02-01 00:00:00"), tz = "UTC"),
  gap = as.difftime(c(1, 2, 3), units = "weeks"),
  kept = I(c(1.5, 2, 3)),
  row.names = c("a", "b", "c")
)
typed$id <- bit64::as.integer64(c("9007199254740993", "9007199254740992", NA))
typed$sex <- haven::labelled(c(2, 1, NA), c(male = 1, female = 2))
typed$scaled <- scale(1:3)
typed$pair <- cbind(1:3, 4:6)
typed$nested <- list(1, 1:2, "x")
saveRDS(typed, at("typed.rds"))
