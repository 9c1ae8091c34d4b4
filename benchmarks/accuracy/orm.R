# Writes rms::orm's quantiles at 0.05 to 0.95. Arguments: the training rows, with the outcome
# first; the new rows; and the file to write.
suppressMessages(library(rms))
arguments <- commandArgs(trailingOnly = TRUE)
rows <- as.matrix(read.table(arguments[1]))
values <- sort(unique(rows[, 1]))
y <- match(rows[, 1], values)
features <- rbind(rows[, -1], as.matrix(read.table(arguments[2])))
known <- seq_along(y)

design <- function(n_knots) {
  columns <- lapply(seq_len(ncol(features)), function(j) {
    x <- features[, j]
    if (n_knots == 0 || length(unique(x[known])) < 10) return(x)
    knots <- try(suppressWarnings(rcspline.eval(x[known], nk = n_knots, knots.only = TRUE)), TRUE)
    if (length(knots) < 3) x else rcspline.eval(x, knots, inclx = TRUE)
  })
  all <- do.call(cbind, columns)
  decomposition <- qr(cbind(1, all[known, ]))
  scale(all[, decomposition$pivot[2:decomposition$rank] - 1])
}

# orm models P(Y >= y).
links <- list(
  logistic = plogis, probit = pnorm,
  loglog = function(u) exp(-exp(-u)), cloglog = function(u) 1 - exp(-exp(u))
)
attempt <- function(link, n_knots) {
  x <- design(n_knots)
  fit <- try(suppressWarnings(do.call(orm.fit, list(x[known, ], y, family = link, maxit = 30))), TRUE)
  aic <- if (inherits(fit, "try-error") || fit$fail) Inf else tail(fit$deviance, 1) + 2 * ncol(x)
  list(aic = aic, fit = fit, x = x, link = link)
}
least <- function(attempts) attempts[[which.min(sapply(attempts, function(one) one$aic))]]
best <- least(lapply(names(links), attempt, n_knots = 3))
best <- least(c(list(best), lapply(c(0, 4, 5), attempt, link = best$link)))

cuts <- seq_len(length(values) - 1)
shifts <- best$x[-known, ] %*% best$fit$coefficients[-cuts]
quantiles <- t(sapply(shifts, function(shift) {
  cdf <- 1 - links[[best$link]](best$fit$coefficients[cuts] + shift)
  sapply(1:19 / 20, function(level) values[sum(cdf < level) + 1])
}))
write.table(quantiles, arguments[3], row.names = FALSE, col.names = FALSE)
