# Runs one job for the benchmark: Rscript peers.R JOB REQUEST.json ANSWER.json

# Processor seconds of this process and its children, such as the C++ compiler.
timed <- function(work) {
  spent <- system.time(value <- work)
  list(value = value, seconds = sum(spent[c("user.self", "sys.self", "user.child", "sys.child")], na.rm = TRUE))
}

# The first call also pays for loading code, so it is not the quickest.
quickest <- function(work, repeats) {
  runs <- lapply(seq_len(repeats), function(.) timed(work()))
  runs[[which.min(sapply(runs, `[[`, "seconds"))]]
}

stan_compile <- function(request) {
  code <- paste(readLines(request$source), collapse = "\n")
  if (packageVersion("rstan") < "2.26") {  # before the keyword `array`
    code <- gsub("array(\\[[^]]+\\]) ([^;]+);", "\\2\\1;", code)
  }
  loadNamespace("rstan")
  # Debian's BH package has no headers of its own, as Boost is on the compiler's path; any folder then serves.
  boost <- system.file("include", package = "BH")
  run <- timed(rstan::stan_model(model_code = code, boost_lib = if (nzchar(boost)) boost else tempdir()))
  saveRDS(run$value, request$compiled)
  list(seconds = run$seconds)
}

stan_sample <- function(request) {
  suppressMessages(library(rstan))
  model <- readRDS(request$compiled)
  draw <- function(seed, chains, warmup, draws) {
    sampling(model, request$data, pars = request$kept, chains = chains, cores = 1, warmup = warmup,
             iter = warmup + draws, init = function() request$start, seed = seed, refresh = 0,
             control = request$control, save_warmup = FALSE)
  }
  suppressWarnings(draw(0, 1, 1, 1))  # loads the compiled code; one draw cannot converge
  lapply(request$seeds, function(seed) {
    run <- timed(draw(seed, request$chains, request$warmup, request$draws))
    fit <- run$value
    list(seconds = run$seconds, chain_seconds = sum(get_elapsed_time(fit)),
         draws = aperm(as.array(fit, pars = request$kept), 3:1),
         divergences = get_num_divergent(fit), steps = mean(get_num_leapfrog_per_iteration(fit)))
  })
}

# msm with each of `scales` as fnscale: the seconds, and the log-likelihood or NA. The quickest to reach `peak` runs again.
msm_runs <- function(options, request) {
  fitted <- function(scale) tryCatch(do.call(msm, c(options, list(control = list(maxit = 10000, fnscale = scale)))),
                                     error = function(.) NULL)
  runs <- lapply(request$scales, function(scale) timed(fitted(scale)))
  logliks <- sapply(runs, function(run) if (is.null(run$value$covmat)) NA else -run$value$minus2loglik / 2)
  seconds <- sapply(runs, `[[`, "seconds")
  best <- which.min(ifelse(logliks > request$peak - request$within, seconds, NA))
  if (!length(best)) stop("msm reached our peak with no value of fnscale")
  seconds[best] <- min(seconds[best], quickest(function() fitted(request$scales[best]), 2)$seconds)
  list(seconds = I(seconds), logliks = I(logliks), best = best - 1)
}

msm_fit <- function(request) {
  suppressMessages(library(msm))
  visits <- read.csv(request$file)
  allowed <- matrix(0, 4, 4)
  allowed[request$transitions] <- 1
  rates <- crudeinits.msm(state ~ years, PTNUM, allowed, visits)
  options <- list(state ~ years, subject = quote(PTNUM), data = visits, qmatrix = rates, deathexact = 4,
                  covariates = if (length(request$covariates)) reformulate(request$covariates),
                  pci = if (length(request$breakpoints)) request$breakpoints)
  if (is.null(request$compared)) return(msm_runs(options, request))
  # The default tolerance stops short on a flat likelihood, so the answers are compared after an untimed, tighter fit.
  fit <- do.call(msm, c(options, list(control = list(maxit = 10000, fnscale = 300, reltol = 1e-13))))
  c(msm_runs(options, request), list(loglik = -fit$minus2loglik / 2, estimates = unname(fit$estimates),
                                     errors = unname(sqrt(diag(fit$covmat)))))
}

# From the starting values in msm's manual.
msm_marker <- function(request) {
  suppressMessages(library(msm))
  rates <- rbind(c(0, exp(-6), exp(-9)), c(0, 0, exp(-6)), 0)
  outcomes <- list(hmmNorm(mean = 100, sd = 16), hmmNorm(mean = 54, sd = 18), hmmIdent(999))
  msm_runs(list(fev ~ days, subject = quote(ptnum), data = read.csv(request$file), qmatrix = rates, hmodel = outcomes,
                deathexact = 3), request)
}

weibull_regression <- function(request) {
  suppressMessages(library(survival))
  rows <- as.data.frame(request$table)
  rows$well[rows$well == 0] <- NA
  run <- quickest(function() survreg(Surv(well, ill, type = "interval2") ~ a + b + c, rows), 5)
  fit <- run$value
  list(seconds = run$seconds, loglik = fit$loglik[2], estimates = unname(coef(fit)[-1]),
       errors = unname(sqrt(diag(fit$var))[2:4]))
}

back_projection <- function(request) {
  suppressMessages(library(surveillance))
  counts <- sts(observed = request$counts)
  control <- list(k = request$smoothing, eps = request$tolerance, iter.max = 1e5, eq3a.method = request$method,
                  lambda0 = if (length(request$start)) as.matrix(request$start))
  run <- quickest(function() backprojNP(counts, request$delays, control), request$repeats)
  list(seconds = run$seconds, infections = as.vector(upperbound(run$value)))
}

arguments <- commandArgs(trailingOnly = TRUE)
answer <- match.fun(arguments[1])(jsonlite::read_json(arguments[2], simplifyVector = TRUE))
jsonlite::write_json(answer, arguments[3], auto_unbox = TRUE, digits = NA, na = "null")
