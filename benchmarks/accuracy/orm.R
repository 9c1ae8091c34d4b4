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
best <- list(aic = Inf)
for (n_knots in c(0, 3, 4, 5)) {
  x <- design(n_knots)
  for (link in names(links)) {
    fit <- try(do.call(orm.fit, list(x[known, ], y, family = link, maxit = 40)), TRUE)
    if (inherits(fit, "try-error") || fit$fail) next
    aic <- tail(fit$deviance, 1) + 2 * ncol(x)
    if (is.finite(aic) && aic < best$aic) best <- list(aic = aic, fit = fit, x = x, link = link)
  }
}

cuts <- seq_len(length(values) - 1)
shifts <- best$x[-known, ] %*% best$fit$coefficients[-cuts]
quantiles <- t(sapply(shifts, function(shift) {
  cdf <- 1 - links[[best$link]](best$fit$coefficients[cuts] + shift)
  sapply(1:19 / 20, function(level) values[sum(cdf < level) + 1])
}))
write.table(quantiles, arguments[3], row.names = FALSE, col.names = FALSE)
