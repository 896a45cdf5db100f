# Fits the arrays in the working folder, and writes the seconds taken and the coefficients.
arguments <- commandArgs(trailingOnly = TRUE)
family <- arguments[1]
tol <- as.numeric(arguments[2])
share <- as.numeric(arguments[3])  # the lasso's share of the penalty, or the quantile
load_array <- function(name) readBin(name, "double", file.size(name) / 8)

shape <- load_array("shape")
y <- drop(matrix(load_array("y"), shape[1]))
alphas <- load_array("alphas")
if (file.exists("starts")) {
  X <- Matrix::sparseMatrix(i = load_array("rows") + 1, p = load_array("starts"),
                            x = load_array("values"), dims = shape)
} else {
  X <- matrix(load_array("values"), shape[1])
}

if (family == "quantile") {
  suppressMessages(library(quantreg))
  penalties <- c(0, rep(2 * shape[1] * alphas, shape[2]))  # it halves them, and sums the loss
  solve <- function() rq.fit.lasso(cbind(1, X), y, share, lambda = penalties, eps = tol)
} else {
  suppressMessages(library(glmnet))
  stopifnot(packageVersion("glmnet") >= "5.0")  # earlier versions ignore `control`
  if (family == "cox") y <- survival::Surv(y[, 1], y[, 2])
  control <- list(thresh = tol, fdev = 0, devmax = 1, maxit = 1e7)
  solve <- function() glmnet(X, y, family, alpha = share, lambda = alphas, standardize = FALSE,
                             type.multinomial = arguments[4], cox.ties = "breslow",
                             control = control)
}

seconds <- Inf
for (attempt in 1:2) {
  seconds <- min(seconds, system.time(fit <- solve())[["elapsed"]])
  if (seconds > 1) break  # a first call's loading no longer matters
}
coefs <- coef(fit)
if (is.list(coefs)) coefs <- do.call(rbind, coefs)
if (family == "cox") coefs <- rbind(0, coefs)
writeBin(c(seconds, as.vector(as.matrix(coefs))), "answer")
