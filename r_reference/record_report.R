# Records how R prints generated numbers and tables. Run from the repository's root.
source("r_reference/report_cases.R")
writeLines(report_cases(seed = 1, count = 25), "tests/recorded/report.json", useBytes = TRUE)
