# Prints survfit's risk at some times. The arguments are a file of rows (the entry, the time, the
# cause, the weight), and then the times. With several causes, it is the first one's incidence.
# A cause of -1 marks an interval, from the entry to the time.
suppressMessages(library(survival))
arguments <- commandArgs(trailingOnly = TRUE)
rows <- read.table(arguments[1], col.names = c("entry", "time", "cause", "weight"))
times <- as.numeric(arguments[-1])
if (all(rows$cause < 0)) {
  fit <- survfit(Surv(entry, time, type = "interval2") ~ 1, rows, weights = weight)
  cat(1 - summary(fit, times = times, extend = TRUE)$surv)
} else {
  fit <- survfit(Surv(entry, time, factor(cause)) ~ 1, rows, weights = weight, id = seq_along(time))
  cat(summary(fit, times = times)$pstate[, 2])
}
