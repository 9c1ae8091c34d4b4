# Writes the cumulative incidences of cause-specific Cox models, and then of Fine-Gray models, with
# a column for each cause and time. The argument is a folder with the files `train` (the time, the
# cause and the features), `new` (features) and `times`.
suppressMessages({library(survival); library(cmprsk)})
setwd(commandArgs(trailingOnly = TRUE)[1])
train <- as.matrix(read.table("train")); new <- as.matrix(read.table("new")); times <- scan("times", quiet = TRUE)
time <- train[, 1]; cause <- train[, 2]; x <- train[, -(1:2)]
causes <- seq_len(max(cause)); grid <- sort(unique(time))
at <- findInterval(times, grid)

hazards <- lapply(causes, function(k) {
  fit <- suppressWarnings(coxph(Surv(time, cause == k) ~ x, ties = "breslow"))
  beta <- replace(coef(fit), is.na(coef(fit)), 0)
  risks <- exp(x %*% beta)
  outer(exp(new %*% beta)[, 1], sapply(grid, function(t) sum(time == t & cause == k) / sum(risks[time >= t])))
})
total <- Reduce(`+`, hazards)
before <- cbind(1, exp(-t(apply(total, 1, cumsum))))
falls <- (before[, -ncol(before)] - before[, -1]) / pmax(total, 1e-300)
cox <- lapply(hazards, function(h) t(apply(h * falls, 1, cumsum))[, at])

fine_gray <- lapply(causes, function(k) {
  curves <- predict(crr(time, cause, x, failcode = k, variance = FALSE), new)
  t(rbind(0, curves[, -1])[findInterval(times, curves[, 1]) + 1, ])
})
write.table(do.call(cbind, c(cox, fine_gray)), "risks", row.names = FALSE, col.names = FALSE)
