# Prints survfit's risk at some times. The arguments are a file of rows (the entry, the time, the
# cause, the weight), and then the times. With several causes, it is the first one's incidence.
suppressMessages(library(survival))
arguments <- commandArgs(trailingOnly = TRUE)
rows <- read.table(arguments[1], col.names = c("entry", "time", "cause", "weight"))
fit <- survfit(Surv(entry, time, factor(cause)) ~ 1, rows, weights = weight, id = seq_along(time))
cat(summary(fit, times = as.numeric(arguments[-1]))$pstate[, 2])
