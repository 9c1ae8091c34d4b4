# Writes the synthetic R files beside this script.
visits <- data.frame(
  id = 1:4,
  y = c(1.125, NA, 3e10, -0.5),
  stage = factor(c("severe", "mild", NA, "moderate"), c("mild", "moderate", "severe"), ordered = TRUE),
  arm = factor(c("2", "10", "2", "1"), c("10", "2", "1")),
  day = as.Date(c("2024-01-31", NA, "1969-12-31", "2200-02-28")),
  moment = as.POSIXct(c("2024-02-01 00:30:00", NA, NA, NA), tz = "Asia/Tokyo"),
  smoker = c(TRUE, NA, FALSE, TRUE),
  site = c("Per\u00fa", iconv("Bogot\u00e1", "UTF-8", "latin1"), NA, "")
)
visits$sex <- structure(c(1, 2, 2, 1), label = "Sex at birth", labels = c(female = 1, male = 2))
visits$notes <- I(list(1, 2:3, "a", NULL))
saveRDS(visits, "synthetic.rds")
other <- data.frame(a = 1)
trap <- function() stop("this must never run")
save(trap, other, visits, file = "synthetic.RData", compress = "xz")
