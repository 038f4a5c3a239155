# Prints lavaan's full-information covariance matrix for each repeat of a CSV file, one to a line.
rows <- read.csv(commandArgs(trailingOnly = TRUE)[1])
for (sample in split(rows[-1], rows$seed)) {
  fit <- lavaan::lavCor(sample, missing = "ml", output = "cov")
  cat(fit, "\n")
}
