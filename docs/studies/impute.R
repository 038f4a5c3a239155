# Imputes each repeat of a CSV file ten times, with the defaults of mice.
arguments <- commandArgs(trailingOnly = TRUE)
rows <- read.csv(arguments[1], na.strings = "", stringsAsFactors = TRUE)
imputed <- split(rows[-1], rows$seed)
for (seed in names(imputed)) {
  fit <- mice::mice(imputed[[seed]], m = 10, printFlag = FALSE, seed = as.integer(seed))
  imputed[[seed]] <- mice::complete(fit, "long")[names(rows)[-1]]
}
saved <- do.call(rbind, c(unname(imputed), make.row.names = FALSE))
write.csv(saved, arguments[2], row.names = FALSE, na = "")
