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
    code <- gsub("array(\\[\\w+\\]) ([^;]+);", "\\2\\1;", code)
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

msm_fit <- function(request) {
  suppressMessages(library(msm))
  visits <- read.csv(request$file)
  allowed <- matrix(0, 4, 4)
  allowed[request$transitions] <- 1
  rates <- crudeinits.msm(state ~ years, PTNUM, allowed, visits)
  options <- list(state ~ years, subject = quote(PTNUM), data = visits, qmatrix = rates, deathexact = 4,
                  covariates = if (length(request$covariates)) reformulate(request$covariates),
                  pci = if (length(request$breakpoints)) request$breakpoints)
  fitted <- function(...) do.call(msm, c(options, list(control = list(maxit = 10000, ...))))
  # The default tolerance stops short on a flat likelihood, so the answers are compared after an untimed, tighter fit.
  fit <- fitted(fnscale = 4000, reltol = 1e-13)
  runs <- lapply(request$scales, function(scale)
    tryCatch(c(quickest(function() fitted(fnscale = scale), request$repeats), scale = scale), error = function(.) NULL))
  runs <- Filter(function(run) !is.null(run) && run$value$minus2loglik < fit$minus2loglik + 2 * request$within, runs)
  run <- runs[[which.min(sapply(runs, `[[`, "seconds"))]]
  list(seconds = run$seconds, scale = run$scale, timed_loglik = -run$value$minus2loglik / 2, loglik = -fit$minus2loglik / 2,
       estimates = unname(fit$estimates), errors = unname(sqrt(diag(fit$covmat))))
}

# From the starting values in msm's manual. Each of `scales` is a value of fnscale to try.
msm_marker <- function(request) {
  suppressMessages(library(msm))
  visits <- read.csv(request$file)
  rates <- rbind(c(0, exp(-6), exp(-9)), c(0, 0, exp(-6)), 0)
  outcomes <- list(hmmNorm(mean = 100, sd = 16), hmmNorm(mean = 54, sd = 18), hmmIdent(999))
  runs <- lapply(request$scales, function(scale) quickest(function()
    msm(fev ~ days, subject = ptnum, data = visits, qmatrix = rates, hmodel = outcomes, deathexact = 3,
        control = list(fnscale = scale, maxit = 10000)), 1))
  list(seconds = I(sapply(runs, function(run) run$seconds)),
       logliks = I(sapply(runs, function(run) -run$value$minus2loglik / 2)))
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
