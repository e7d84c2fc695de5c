# glmmTMB as Muff, Signer and Fieberg (2020) set it up. Prints the seconds and the processor seconds of the fit
# alone, then the estimates.
#   Rscript peers.R rsf|ssf FOLDER
suppressMessages(library(glmmTMB))
arguments <- commandArgs(trailingOnly = TRUE)
rows <- read.csv(file.path(arguments[2], "rows.csv"))
terms <- setdiff(names(rows), c("animal", "stratum", "used", "offset"))
slopes <- paste0("(0 + ", terms, " | animal)")
# The intercepts get a large fixed variance, so that they are not shrunk.
fixed <- list(map = list(theta = factor(c(NA, seq_along(terms)))), start = list(theta = c(log(1e3), 0 * seq_along(terms))))
model <- if (arguments[1] == "rsf") {
  rows$weight <- ifelse(rows$used == 1, 1, 1000)
  list(reformulate(c(terms, "(1 | animal)", slopes), "used"), family = binomial, weights = rows$weight)
} else {
  list(reformulate(c("-1", terms, "offset(offset)", "(1 | stratum)", slopes), "used"), family = poisson)
}
seconds <- system.time(fit <- do.call(glmmTMB, c(model, fixed, list(data = rows, control = glmmTMBControl(parallel = 2)))))
cat(seconds[["elapsed"]], seconds[["user.self"]] + seconds[["sys.self"]], fixef(fit)$cond[terms], "\n")
