# Fits the arrays in the working folder, and writes the seconds taken and the coefficients.
suppressMessages(library(glmnet))
stopifnot(packageVersion("glmnet") >= "5.0")  # earlier versions ignore `control`
arguments <- commandArgs(trailingOnly = TRUE)
load_array <- function(name) readBin(name, "double", file.size(name) / 8)

y <- load_array("y")
alphas <- load_array("alphas")
if (file.exists("starts")) {
  starts <- load_array("starts")
  X <- sparseMatrix(i = load_array("rows") + 1, p = starts, x = load_array("values"),
                    dims = c(length(y), length(starts) - 1))
} else {
  X <- matrix(load_array("values"), length(y))
}

control <- list(thresh = as.numeric(arguments[4]), fdev = 0, devmax = 1, maxit = 1e7)
seconds <- Inf
for (attempt in 1:2) {
  timing <- system.time(fit <- glmnet(X, y, arguments[1], type.multinomial = arguments[2],
                                      alpha = as.numeric(arguments[3]), lambda = alphas,
                                      standardize = FALSE, control = control))
  seconds <- min(seconds, timing[["elapsed"]])
  if (seconds > 1) break  # a first call's loading no longer matters
}
coefs <- coef(fit)
if (is.list(coefs)) coefs <- do.call(rbind, coefs)
writeBin(c(seconds, as.vector(as.matrix(coefs))), "answer")
