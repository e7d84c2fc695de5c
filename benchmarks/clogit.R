# One conditional logit for each animal, as amt fits them. Prints the seconds and the processor seconds of the fits
# alone, and the number of animals with a coefficient that is missing or diverges.
#   Rscript clogit.R FOLDER
suppressMessages(library(survival))
rows <- read.csv(file.path(commandArgs(trailingOnly = TRUE)[1], "rows.csv"))
terms <- setdiff(names(rows), c("animal", "stratum", "used", "offset"))
formula <- reformulate(c(terms, "offset(offset)", "strata(stratum)"), "used")
animals <- split(rows, rows$animal)
seconds <- system.time(fits <- lapply(animals, function(own) suppressWarnings(clogit(formula, data = own))))
failed <- sapply(fits, function(fit) any(is.na(coef(fit)) | sqrt(diag(vcov(fit))) > 100))
cat(seconds[["elapsed"]], seconds[["user.self"]] + seconds[["sys.self"]], sum(failed), "\n")
