// The Poisson plane with exponential growth and a Weibull delay. Its level is the expected number of cases seen,
// which straightens the ridge, and the chance of being seen is a fixed Gauss-Legendre sum over origins.
data {
  int<lower=1> cases;
  vector[cases] origin;
  vector<lower=0>[cases] delay;
  real observed_until;
  int<lower=1> nodes;
  vector<upper=observed_until>[nodes] node;
  vector<lower=0>[nodes] node_weight;
  vector[2] expected_cases_prior;
  vector[3] growth_rate_prior;
  vector[2] median_prior;
  vector[2] shape_prior;
}
transformed data {
  vector[cases] log_delay = log(delay);
  vector[nodes] log_room = log(observed_until - node);
  vector[nodes] log_weight = log(node_weight);
  real origin_sum = sum(origin);
  real log_delay_sum = sum(log_delay);
}
parameters {
  real<lower=0> expected_cases;
  real growth_rate;
  real<lower=0> median;
  real<lower=0> shape;
}
model {
  real shift = log(log(2)) - shape * log(median);
  real log_seen = log_sum_exp(log_weight + growth_rate * node + log1m_exp(-exp(shape * log_room + shift)));
  target += growth_rate * origin_sum + shape * log_delay_sum - sum(exp(shape * log_delay + shift));
  target += cases * (log(shape) + shift - log_seen);
  cases ~ poisson(expected_cases);
  expected_cases ~ lognormal(expected_cases_prior[1], expected_cases_prior[2]);
  growth_rate ~ student_t(growth_rate_prior[1], growth_rate_prior[2], growth_rate_prior[3]);
  median ~ lognormal(median_prior[1], median_prior[2]);
  shape ~ lognormal(shape_prior[1], shape_prior[2]);
}
