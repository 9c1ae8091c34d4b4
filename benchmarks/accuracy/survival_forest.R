# Prints the seconds that ranger takes to fit a survival forest. The argument is a file of rows:
# the time, the event, and then the features.
library(ranger)
rows <- read.table(commandArgs(trailingOnly = TRUE)[1])
cat(system.time(ranger(
  dependent.variable.name = "V1", status.variable.name = "V2", data = rows, num.trees = 1000,
  mtry = 3, min.node.size = 5, replace = FALSE, oob.error = FALSE, num.threads = 2, verbose = FALSE,
  seed = 1
))[["elapsed"]])
