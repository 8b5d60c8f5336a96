# For rivers.py, which runs this with the folder of its data: mgcv's log density at the sites of each fold.
setwd(commandArgs(TRUE)[1])
library(mgcv)
rows <- read.csv("rows.csv", stringsAsFactors = TRUE)
rows$year <- factor(rows$year)
plain <- paste("seen ~", commandArgs(TRUE)[2], "+ s(year, bs = 're') + s(site, bs = 're')")
for (fold in unique(rows$fold)) {
  held <- rows$fold == fold
  for (name in c("covariates", "mgcv")) {
    formula <- as.formula(if (name == "mgcv") paste(plain, "+ s(x, y, k = 40)") else plain)
    fit <- bam(formula, data = droplevels(rows[!held, ]), discrete = TRUE)
    rows[held, name] <- suppressWarnings(predict(fit, rows[held, ], exclude = "s(site)", discrete = FALSE))
  }
}
write.csv(rows, "found.csv")
