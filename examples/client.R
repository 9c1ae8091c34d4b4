# A client for R. It predicts the rows of a data frame, and returns a data frame.
#
# Start `wrf demo`, then run:  Rscript examples/client.R [URL]
# To use it in your own code:  source("examples/client.R")
# It needs the packages httr2 and jsonlite. If the service has keys, set WRF_API_KEY.

library(httr2)

# Sends one request. A busy service is asked again, and any other refusal stops with its reason.
wrf_call <- function(url, path, body = NULL, version = NULL) {
  call <- request(url) |>
    req_url_path_append(path) |>
    req_url_query(version = version) |>
    req_timeout(120) |>
    req_retry(max_tries = 4) |>
    req_error(body = function(response) {
      if (resp_content_type(response) != "application/problem+json") return(NULL)
      problem <- jsonlite::fromJSON(resp_body_string(response), simplifyVector = FALSE)
      c(problem$detail, vapply(problem$errors, \(e) paste0(e$field, ": ", e$message), ""))
    })
  if (nzchar(key <- Sys.getenv("WRF_API_KEY"))) call <- req_auth_bearer_token(call, key)
  if (!is.null(body)) {
    # By default, jsonlite would round numbers to four decimals, and write NA as a text.
    json <- jsonlite::toJSON(body, auto_unbox = TRUE, digits = NA, na = "null", null = "null")
    call <- req_body_raw(call, json, "application/json")
  }
  resp_body_json(req_perform(call))
}

# Turns one prediction into one row. A quantile beyond a detection limit is that limit, with "<" or
# ">" as its comparator. A probability that is only bounded is NA, and its bounds are beside it.
wrf_row <- function(prediction) {
  or_na <- function(value) if (is.null(value)) NA else value
  row <- list()
  for (quantile in prediction$quantiles) {
    name <- paste0("q", quantile$level)
    row[paste0(name, c("", " comparator"))] <- list(quantile$value, or_na(quantile$comparator))
  }
  for (cause in c(list(prediction), prediction$causes)) {
    for (event in cause[["probabilities"]]) {
      name <- paste0("P(", paste(c(cause[["cause"]], event$threshold), collapse = " "), ")")
      bounds <- if (is.null(event$bounds)) rep(list(event$probability), 2) else event$bounds
      row[paste0(name, c("", " min", " max"))] <- c(list(or_na(event$probability)), bounds)
    }
  }
  row$warnings <- paste(vapply(prediction$warnings, \(w) w$message, ""), collapse = " ")
  row$error <- or_na(prediction$error$detail)
  row
}

# Predicts each row of `patients`, in order. A row that is refused has its reason under `error`.
# Columns that the model does not use are not sent. Further arguments, such as event_free_until,
# are added to the request.
wrf_predict <- function(model, patients, quantiles = c(0.1, 0.5, 0.9), thresholds = NULL, ...,
                        url = "http://127.0.0.1:8000", version = NULL) {
  path <- paste0("v1/models/", model)
  described <- wrf_call(url, path, version = version)
  wanted <- vapply(described$features, \(f) f$name, "")
  # read.csv turns a name such as "Baseline CD4" into Baseline.CD4.
  found <- ifelse(wanted %in% names(patients), wanted, make.names(wanted))
  is_there <- found %in% names(patients)
  features <- setNames(patients[found[is_there]], wanted[is_there])
  options <- list(quantiles = as.list(quantiles), ...)
  if (!is.null(thresholds)) options$thresholds <- as.list(thresholds)
  rows <- list()
  for (block in split(seq_len(nrow(patients)), (seq_len(nrow(patients)) - 1) %/% 1000)) {
    batch <- lapply(block, \(i) list(features = as.list(features[i, , drop = FALSE])))
    # Naming the version keeps every block on one model, even if another is promoted meanwhile.
    answer <- wrf_call(url, paste0(path, "/predict/batch"), c(list(patients = batch), options),
                       described$version)
    rows <- c(rows, lapply(answer$predictions, wrf_row))
  }
  columns <- unique(unlist(lapply(rows[order(-lengths(rows))], names)))
  values <- lapply(columns, \(name) sapply(rows, \(row) c(row[[name]], NA)[1]))
  data.frame(setNames(values, columns), check.names = FALSE)
}

if (sys.nframe() == 0) {
  # These patients are invented. The third is from a site that the model does not know.
  patients <- data.frame(
    age_art = c(32, 51, 40), male_y = c(1, 0, 1), site = c("Peru", "Chile", "Bolivia"),
    infmode = "Unknown", prior_aids = 0, base_cd4 = c(200, 500, 350),
    base_VL = c("1000000", "<50", "9000"), art_regimen = "NNRTI-based", months_to_vl = 6,
    year_art = 2016
  )
  url <- c(commandArgs(trailingOnly = TRUE), "http://127.0.0.1:8000")[1]
  print(wrf_predict("vl-6m", patients, c(0.5, 0.9), c("<80", "<50"), url = url), digits = 2)
}
