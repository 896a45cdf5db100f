# Fits the arrays in the working folder, and writes the seconds taken and the coefficients.
suppressMessages(library(glmnet))
glmnet.control(fdev = 0, devmax = 1)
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

seconds <- Inf
for (attempt in 1:2) {
  timing <- system.time(fit <- glmnet(X, y, arguments[1], lambda = alphas, standardize = FALSE,
                                      thresh = as.numeric(arguments[2])))
  seconds <- min(seconds, timing[["elapsed"]])
}
writeBin(c(seconds, as.vector(as.matrix(coef(fit)))), "answer")
