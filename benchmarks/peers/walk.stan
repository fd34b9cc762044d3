// Back-calculation with a non-centred first-order walk on the log rate. Its level is the expected total of the counts.
data {
  int<lower=2> periods;
  array[periods] int<lower=0> count;
  matrix<lower=0>[periods, periods] diagnosed;  // in the row's period, if infected in the column's
  vector[periods] log_exposure;
  real<lower=0> walk_scale_prior;
  vector[2] expected_cases_prior;
}
transformed data {
  row_vector[periods] seen = rep_row_vector(1, periods) * diagnosed;
}
parameters {
  real<lower=0> walk_scale;
  real<lower=0> expected_cases;
  vector[periods - 1] steps;
}
transformed parameters {
  vector[periods] infections = softmax(log_exposure + append_row(0, cumulative_sum(steps) * walk_scale));
  infections *= expected_cases / (seen * infections);
}
model {
  count ~ poisson(diagnosed * infections);
  steps ~ std_normal();
  walk_scale ~ normal(0, walk_scale_prior);
  expected_cases ~ lognormal(expected_cases_prior[1], expected_cases_prior[2]);
}
