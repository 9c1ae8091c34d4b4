# Times ranger's quantile forest. Prints the seconds to fit, for one patient and for all new ones,
# and the model's bytes. Arguments: the training CSV, the new patients' CSV, the categorical names.
library(ranger)
arguments <- commandArgs(trailingOnly = TRUE)
rows <- read.csv(arguments[1])
new <- read.csv(arguments[2])
for (name in arguments[-(1:2)]) {
  rows[[name]] <- factor(rows[[name]])
  new[[name]] <- factor(new[[name]], levels(rows[[name]]))
}

seconds <- function(work) {
  started <- Sys.time()
  force(work)
  as.numeric(Sys.time() - started, units = "secs")
}
quantiles <- function(patients, threads) {
  predict(forest, patients, type = "quantiles", quantiles = c(0.1, 0.5, 0.9), num.threads = threads)
}

fit <- seconds(forest <- ranger(
  y ~ ., rows, num.trees = 1000, mtry = 3, min.node.size = 13, replace = FALSE,
  quantreg = TRUE, num.threads = 2, verbose = FALSE, seed = 1
))
one <- min(sapply(1:2, function(threads) {
  median(sapply(1:30, function(i) seconds(quantiles(new[i, ], threads))))
}))
all <- median(replicate(3, seconds(quantiles(new, 2))))
cat(fit, one, all, length(serialize(forest, NULL)))
