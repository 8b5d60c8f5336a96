# The model of peer_stan.py, by TMB's Laplace approximation. shenandoah.py runs this, with the folder of its data.
library(TMB)
setwd(commandArgs(TRUE)[1])
if (commandArgs(TRUE)[2] == "compile") {
  writeLines("
#include <TMB.hpp>
template<class Type> Type objective_function<Type>::operator() () {
  DATA_IVECTOR(site); DATA_IVECTOR(survey); DATA_VECTOR(count); DATA_VECTOR(earlier);
  PARAMETER(log_density); PARAMETER(logit_capture); PARAMETER_VECTOR(log_sd);
  PARAMETER_VECTOR(density_by_site); PARAMETER_VECTOR(density_by_survey);
  PARAMETER_VECTOR(capture_by_site); PARAMETER_VECTOR(capture_by_survey);
  Type zero = 0, total = 0;
  total += dnorm(density_by_site, zero, exp(log_sd(0)), true).sum();
  total += dnorm(density_by_survey, zero, exp(log_sd(1)), true).sum();
  total += dnorm(capture_by_site, zero, exp(log_sd(2)), true).sum();
  total += dnorm(capture_by_survey, zero, exp(log_sd(3)), true).sum();
  for (int row = 0; row < count.size(); row++) {
    int h = survey(row), s = site(row);
    Type p = invlogit(logit_capture + capture_by_site(s) + capture_by_survey(h));
    Type first = log_density + density_by_site(s) + density_by_survey(h) + log(p);
    total += dpois(count(row), exp(first + earlier(row) * log(1 - p)), true);
  }
  return -total;
}", "depletion.cpp")
  compile("depletion.cpp")
  quit()
}
dyn.load(dynlib("depletion"))
rows <- read.csv("rows.csv")
sites <- numeric(max(rows$site) + 1)
surveys <- numeric(max(rows$survey) + 1)
effects <- list(density_by_site = sites, density_by_survey = surveys, capture_by_site = sites, capture_by_survey = surveys)
start <- c(list(log_density = 4, logit_capture = 0, log_sd = rep(-1, 4)), effects)
model <- MakeADFun(as.list(rows), start, random = names(effects), DLL = "depletion", silent = TRUE)
best <- nlminb(model$par, model$fn, model$gr)
print(summary(sdreport(model), "fixed"))
